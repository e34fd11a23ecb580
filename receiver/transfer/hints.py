"""What a client can tell a sender of how much the path will take at once. No I/O.

A hint is given only for a path that has served evenly. Any other gets the sender's small first window.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

_MOST_PACKETS, _LEAST_PACKETS = 128, 8
_LONGEST_LULL_SHARE, _SIZE_GAIN, _RATE_GAIN = 0.4, 1.5, 2.0
_LEAST_SPAN_SECONDS, _MOST_SPREAD_SHARE, _PACKET_BYTES = 0.003, 1 / 4, 1228


class Hint(NamedTuple):
    size: float = 0  # bytes in a round trip
    rate: float = 0  # bytes a second


class Deliveries:
    """The most that arrived within one round trip without a lull. A path that took it once is likely to again."""

    def __init__(self) -> None:
        self.best, self.even_rate = Hint(), 0.0  # the rate, if the first answers showed one
        self._run: deque[tuple[float, int]] = deque()
        self._size = 0

    def note(self, size: int, rtt: float, now: float) -> None:
        run = self._run
        run.append((now, size))
        self._size += size
        while now - run[0][0] > rtt or len(run) > _MOST_PACKETS:
            self._size -= run.popleft()[1]
        if _SIZE_GAIN * self._size <= self.best.size or len(run) < _LEAST_PACKETS:
            return
        span = max(now - run[0][0], 1e-4)
        lull, after = max((later - earlier, later) for (earlier, _), (later, _) in pairwise(run))
        if lull <= _LONGEST_LULL_SHARE * span:
            self.best = Hint(_SIZE_GAIN * self._size, max(_RATE_GAIN * self._size / span, self.even_rate))
        while lull > _LONGEST_LULL_SHARE * span and run[0][0] < after:
            self._size -= run.popleft()[1]


class FirstAnswers:
    """Requests that left at different moments and were all answered equally soon met a link that is always ready."""

    def __init__(self) -> None:
        self._answers: list[tuple[float, float, int]] = []  # when asked, the round trip, the bytes that came by then

    def note(self, asked_at: float, size: int, now: float) -> None:
        self._answers.append((asked_at, now - asked_at, size + self._answers[-1][2] if self._answers else 0))

    def hint(self, ceiling: float) -> Hint:
        """`ceiling` explains the wait of answers that queued behind each other."""
        if not self._answers:
            return Hint()
        asked, rtts, _ = zip(*self._answers, strict=True)
        spread = max(rtt - (size / ceiling if ceiling else 0) for _, rtt, size in self._answers) - min(rtts)
        span = max(asked) - min(asked)
        if span < _LEAST_SPAN_SECONDS or spread > _MOST_SPREAD_SHARE * span:
            return Hint()
        rate = min(_PACKET_BYTES / max(spread, 1e-4), ceiling or float("inf"))
        return Hint(_SIZE_GAIN * rate * min(rtts), rate)
