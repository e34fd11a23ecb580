"""What a client knows of the way to one sender: what it remembers, corrected by what it measures. No I/O."""

import math
from collections import deque
from typing import NamedTuple

from .report_timer import ReportTimer
from .timer import Timer

_SAMPLES, _FEW_SAMPLES = 32, 4
_SAMPLE_SECONDS, _SAMPLE_RTTS = 10.0, 8
_FASTEST, _TELLING_BYTES = 1e10, 72  # more than a bare token takes, even sealed
_ESTIMATE_SECONDS = 0.005
_CONTRADICTION = 4  # times: a measurement this far from memory means another link
_RTT_SLACK = 0.05
_LOSS_MEMORY_PACKETS = 100


class Remembered(NamedTuple):
    """What outlasts a connection. Zero means unknown."""

    token: bytes = b""
    rtt: float = 0.0
    rate: float = 0.0  # bytes a second toward the client, with IP headers
    loss: float = 0.0
    loss_packets: int = 0  # how many packets `loss` rests on
    udp_blocked: bool = False


class Route:
    takes_turns, duty_cycle = False, 1.0

    def __init__(
        self, remembered: Remembered | None = None, declared_rate: float = 0.0, header_bytes: int = 28
    ) -> None:
        self.token, self.rtt, rate, self.loss, self.loss_packets, self.udp_blocked = remembered or Remembered()
        self.header_bytes = header_bytes
        self.heard_at: float | None = None
        self._declared_rate, self._assumed_rate = declared_rate, declared_rate or rate
        self.rate_is_rough = False  # measured on datagrams so small that jitter may be all that it shows
        self._measured_rate = 0.0
        self._samples: deque[tuple[float, float]] = deque(maxlen=_SAMPLES)  # (when, rate)
        self._timed, self._estimated_at = False, -math.inf

    def new_timer(self, packet_size: int, expects_loss: bool, among_others: bool, now: float) -> Timer:
        # Alone, a transfer also measures the link, from the short packets that it starts with.
        is_bulk = among_others and bool(self.rate and self.rtt) and not self.rate_is_rough
        return ReportTimer(self, packet_size, expects_loss, now, is_bulk)

    @property
    def notice_patience(self) -> float:
        """How long an answer may follow an unsigned notice, and disprove it."""
        return 1.0

    @property
    def rate(self) -> float:
        """Never above one that the user declared."""
        rate = self._measured_rate
        if len(self._samples) < _FEW_SAMPLES and (not rate or rate * _CONTRADICTION > self._assumed_rate):
            rate = max(rate, self._assumed_rate)
        return min(rate, self._declared_rate or rate)

    @property
    def remembered(self) -> Remembered:
        rate = max(self.rate, self._measured_rate)  # a declared limit is for this time only
        return Remembered(self.token, self.rtt, rate, self.loss, self.loss_packets, self.udp_blocked)

    def seconds_for(self, datagram_bytes: int) -> float:
        """How long the link takes over a datagram, or 0 if that is unknown."""
        return (datagram_bytes + self.header_bytes) / rate if (rate := self.rate) else 0.0

    def note_spacing(self, datagram_bytes: int, seconds: float, now: float) -> None:
        """A datagram came this long after its neighbour."""
        size, samples = datagram_bytes + self.header_bytes, self._samples
        if datagram_bytes >= _TELLING_BYTES and self.rate_is_rough:
            samples.clear()
        elif datagram_bytes < _TELLING_BYTES and samples and not self.rate_is_rough:
            return
        self.rate_is_rough = datagram_bytes < _TELLING_BYTES
        samples.append((now, size / max(seconds, size / _FASTEST)))
        while len(samples) > _FEW_SAMPLES and now - samples[0][0] > max(_SAMPLE_SECONDS, _SAMPLE_RTTS * self.rtt):
            samples.popleft()
        if len(samples) < _SAMPLES or now - self._estimated_at > _ESTIMATE_SECONDS:
            # Pauses and other traffic only lengthen a spacing, so the faster samples are the link's.
            rates = sorted((rate for _, rate in samples), reverse=True)
            self._measured_rate, self._estimated_at = rates[len(rates) // 6], now

    def note_least_rate(self, datagram_bytes: int, seconds: float, now: float) -> None:
        """A datagram came this long after one that it did not leave with. Under heavy loss few pairs survive."""
        if 0 < len(self._samples) < _FEW_SAMPLES and seconds < self.seconds_for(datagram_bytes):
            self.note_spacing(datagram_bytes, seconds, now)

    def note_rtt(self, rtt: float, first_of_transfer: bool) -> None:
        rtt = max(rtt, 1e-4)
        if not self._timed and not self._declared_rate and rtt > 2 * self.rtt + _RTT_SLACK:
            self._assumed_rate = 0.0
        self.rtt, self._timed = rtt if first_of_transfer else min(self.rtt, rtt), True

    def note_losses(self, lost: int, packets: int) -> None:
        if packets:
            self.loss = (lost + self.loss * self.loss_packets) / (packets + self.loss_packets)
            self.loss_packets = min(self.loss_packets + packets, _LOSS_MEMORY_PACKETS)
