"""What a client knows of the way to one sender: what it remembers, corrected by what it measures. No I/O."""

from typing import NamedTuple

from ...common.silence import Silence
from .hints import Deliveries, Hint
from .report_timer import ReportTimer
from .size_limit import SizeLimit
from .spacing import Spacing
from .timer import Timer

_CONTRADICTION = 4  # times: a measurement this far from memory means another link
_RTT_SLACK = 0.05
_LOSS_MEMORY_PACKETS = 100


class Remembered(NamedTuple):
    """What outlasts a connection. Zero means unknown."""

    token: bytes = b""
    rtt: float = 0.0
    rate: float = 0.0  # the ceiling toward the client, in bytes a second with IP headers
    loss: float = 0.0
    loss_packets: int = 0  # how many packets `loss` rests on
    udp_blocked: bool = False
    hint_bytes: float = 0
    hint_rate: float = 0
    packet_size: int = 0
    size_tried_at: float = 0  # Unix time


class Route:
    takes_turns, request_flags = False, 0
    own_rest = far_rest = 0.0  # a radio's: after each request, and the longest that the sender has told of

    def __init__(
        self, remembered: Remembered | None = None, declared_rate: float = 0.0, header_bytes: int = 28
    ) -> None:
        kept = remembered or Remembered()
        self.token, self.rtt, self.udp_blocked = kept.token, kept.rtt, kept.udp_blocked
        self.loss, self.loss_packets = kept.loss, kept.loss_packets
        self.header_bytes = header_bytes
        self.heard_at: float | None = None
        self.spacing, self.deliveries, self.silence = Spacing(), Deliveries(), Silence()
        self.size_limit = SizeLimit(kept.packet_size, kept.size_tried_at, bool(kept.rate))
        self._declared_rate, self._assumed_rate = declared_rate, declared_rate or kept.rate
        self._earlier_hint, self._timed = Hint(kept.hint_bytes, kept.hint_rate), False

    def new_timer(self, packet_size: int, expects_loss: bool, among_others: bool, now: float) -> Timer:
        # Alone, a transfer also measures the link, from the short packets that it starts with.
        return ReportTimer(self, packet_size, expects_loss, now, among_others and self.allows_bulk)

    @property
    def allows_bulk(self) -> bool:
        return bool(self.rate and self.rtt) and not (self.spacing.is_rough or self.takes_turns)

    @property
    def notice_patience(self) -> float:
        """How long an answer may follow an unsigned notice, and disprove it."""
        return 1.0

    @property
    def rate(self) -> float:
        """A ceiling, and never above one that the user declared."""
        rate = self.spacing.rate
        if not self.spacing.is_settled and (not rate or rate * _CONTRADICTION > self._assumed_rate):
            rate = max(rate, self._assumed_rate)
        return min(rate, self._declared_rate or rate)

    @property
    def hint(self) -> Hint:
        return Hint(*map(max, self._earlier_hint, self.deliveries.best)) if self.spacing.is_even else Hint()

    @property
    def remembered(self) -> Remembered:
        rate = max(self.rate, self.spacing.rate)  # a declared limit is for this time only
        learnt = (*self.hint, self.size_limit.size, self.size_limit.tried_at)
        return Remembered(self.token, self.rtt, rate, self.loss, self.loss_packets, self.udp_blocked, *learnt)

    def seconds_for(self, datagram_bytes: int) -> float:
        """The least that the link takes over a datagram, or 0 if that is unknown."""
        return (datagram_bytes + self.header_bytes) / rate if (rate := self.rate) else 0.0

    def on_rest(self, text: str, now: float) -> None:
        """Only a radio's sender has any."""

    def forget_hints(self) -> None:
        self._earlier_hint, self.deliveries = Hint(), Deliveries()

    def note_rtt(self, rtt: float, first_of_transfer: bool) -> None:
        rtt = max(rtt, 1e-4)
        if not self._timed and not self._declared_rate and rtt > 2 * self.rtt + _RTT_SLACK:
            self._assumed_rate, self._earlier_hint = 0.0, Hint()
        self.rtt, self._timed = rtt if first_of_transfer else min(self.rtt, rtt), True

    def note_losses(self, lost: int, packets: int) -> None:
        if packets:
            self.loss = (lost + self.loss * self.loss_packets) / (packets + self.loss_packets)
            self.loss_packets = min(self.loss_packets + packets, _LOSS_MEMORY_PACKETS)
