"""What round trips show of the bottleneck's queue. No I/O."""

import math
from bisect import bisect_right

from .path_model import RecentMax

_LEAST_SECONDS, _LEAST_SHARE, _LEAST_PACKETS = 0.005, 1 / 8, 3  # a standing queue is longer than each of these
_CROWD_PACKETS, _SURE_CROWD_PACKETS, _CROWD_SHARE, _MEMORY_ROUNDS = 4, 10, 3 / 4, 16
_STANDING_PACKETS, _STANDING_RTTS = 6, 1 / 4
_VARIED_SECONDS = 0.05
_REMEMBERED_PACKETS = 1 << 14


class QueueGauge:
    def __init__(self) -> None:
        self.is_standing = False  # every packet for a while has had to wait
        self._waited, self._waited_since = 0, math.inf
        self.least_rtt = math.inf  # in this round
        self.backlog = self._last_backlog = 0
        self._deepest = RecentMax(_MEMORY_ROUNDS)
        self._widest, self._most_rtt = RecentMax(4 * _MEMORY_ROUNDS), 0.0
        self._sent_at: list[float] = []

    @property
    def is_crowded(self) -> bool:
        """Whether it holds about as many of our packets as it has been seen to. Only then can it be overflowing."""
        return max(self.backlog, self._last_backlog) >= max(
            _CROWD_PACKETS, min(_CROWD_SHARE * self._deepest.value, _SURE_CROWD_PACKETS)
        )

    @property
    def has_shown(self) -> bool:
        return self._deepest.value >= _CROWD_PACKETS

    @property
    def has_varied(self) -> bool:
        """Whether packets have lately waited for very different times."""
        return self._widest.value > _VARIED_SECONDS

    def on_sent(self, now: float) -> None:
        self._sent_at.append(now)
        if len(self._sent_at) > 2 * _REMEMBERED_PACKETS:
            del self._sent_at[:_REMEMBERED_PACKETS]

    def on_report(self, timed: list[tuple[float, float]], packets: int, min_rtt: float, packet_time: float) -> None:
        """`timed` has the time sent and the round trip of some of its packets."""
        # A packet that waited had behind it all those that were sent meanwhile.
        behind = (
            bisect_right(self._sent_at, sent_at + rtt - min_rtt) - bisect_right(self._sent_at, sent_at)
            for sent_at, rtt in timed
        )
        self._last_backlog, self.backlog = self.backlog, max(behind)
        self._deepest.add(self.backlog)
        self.least_rtt = min(self.least_rtt, *(rtt for _, rtt in timed))
        self._most_rtt = max(self._most_rtt, *(rtt for _, rtt in timed))
        self._widest.add(self._most_rtt - self.least_rtt - _LEAST_PACKETS * packet_time)
        if not self._is_long(min(rtt for _, rtt in timed), min_rtt, packet_time):
            self._waited, self._waited_since = 0, math.inf
        else:
            self._waited, self._waited_since = self._waited + packets, min(self._waited_since, sum(timed[0]))
        self.is_standing = (
            self._waited >= _STANDING_PACKETS and sum(timed[-1]) - self._waited_since > _STANDING_RTTS * min_rtt
        )

    def has_stood_all_round(self, min_rtt: float, packet_time: float) -> bool:
        return self._is_long(self.least_rtt, min_rtt, packet_time)

    def next_round(self) -> None:
        self.least_rtt, self._most_rtt = math.inf, 0.0
        self._deepest.next_round()
        self._widest.next_round()

    def _is_long(self, rtt: float, min_rtt: float, packet_time: float) -> bool:
        return rtt - min_rtt > max(_LEAST_SECONDS, _LEAST_SHARE * min_rtt, _LEAST_PACKETS * packet_time)
