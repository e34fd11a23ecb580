"""Live video to one client: what has been coded, and how much the next frame may take. No I/O.

Invariants:
- A frame is coded only when the link can carry it soon. So the others are dropped before coding, and delay
  never builds up.
- Every VP9 frame that is coded is delivered, in order, so none is decoded without its reference. After an
  outage the stream is given up instead, and a new one starts with a key frame.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from ...common.wire.live import LiveFrame
from ...common.wire.messages import Request
from ..congestion.pacer import Gauge
from ..transfer.payload import Wake
from ..transfer.refusal import Refusal

_UNKNOWN_RATE = 8000.0  # bytes a second, until the first frame has measured the link
_MOST_SHARE, _REPAIR_MARGIN = 0.9, 0.7  # of the link for frames; less by this times the root of the loss
_LONGEST_FRAME_SECONDS, _MOST_BACKLOG_SECONDS = 0.4, 0.15
_STALLED_SECONDS, _STALLED_RTTS, _OUTAGE_SECONDS, _OUTAGE_RTTS = 0.5, 3, 2.0, 6
_LOSS_MEMORY_PACKETS = 300


class FrameQueue(Protocol):
    packet_bytes: int

    @property
    def unsent(self) -> int: ...

    @property
    def unconfirmed(self) -> int:
        """Bytes that the client has yet to report."""

    def add(self, record: bytes, now: float) -> None: ...


@dataclass(eq=False)
class Feed:
    """Between the core and whoever codes the frames. `start` may refuse; unless it does, `stop` follows."""

    is_repaired: bool  # a stream of VP9 frames, and not packets that each decode alone
    start: Callable[["Feed"], Refusal | None]
    stop: Callable[[], object] = lambda: None
    on_losses: Callable[[int, int, float], None] = lambda received, lost, now: None
    link: Gauge = field(init=False)
    wake: Wake = field(init=False)
    supply: FrameQueue = field(init=False)
    loss: float = 0.0
    _credited_at: float | None = None
    _progress_at: float = 0.0
    _report: Request | None = None
    _loss_packets: float = 0.0

    def is_ready(self, least: int, now: float) -> bool:
        """Whether the link has room for a frame of at least so many bytes."""
        unheard_since = min(self._progress_at if self.supply.unconfirmed else now, self.link().oldest_sent_at)
        if now - unheard_since > self._allowed(
            _STALLED_SECONDS, _STALLED_RTTS
        ) or self.supply.unsent > _MOST_BACKLOG_SECONDS * (self.link().rate or _UNKNOWN_RATE):
            return False
        return self._credited_at is None or self._useful_rate * (now - self._credited_at) >= least

    def budget(self, least: int, most: int, now: float) -> int:
        """For a frame coded now, or 0 if none should be. One that is given counts as spent."""
        if not self.is_ready(least, now):
            return 0
        seconds = _LONGEST_FRAME_SECONDS / 2 if self._credited_at is None else now - self._credited_at
        self._credited_at, earned = now, self._useful_rate * min(seconds, _LONGEST_FRAME_SECONDS)
        return round(min(max(earned - self.supply.unsent / 2, least), most))

    @property
    def _useful_rate(self) -> float:
        """Bytes a second, with the rest of the link left for headers and repair."""
        link = self.link()
        share = (
            (_MOST_SHARE - _REPAIR_MARGIN * math.sqrt(self.loss)) * (1 - self.loss) if self.is_repaired else _MOST_SHARE
        )
        return (link.rate or _UNKNOWN_RATE) * link.efficiency * share

    def add(self, coded: list[LiveFrame] | list[bytes], now: float) -> None:
        if not self.supply.unconfirmed:
            self._progress_at = now
        for each in coded:
            self.supply.add(each if isinstance(each, bytes) else each.to_bytes(), now)
        self.wake(None, now)

    def on_report(self, report: Request, now: float) -> None:
        if before := self._report:
            received, lost = max(0, report.received - before.received), max(0, report.lost - before.lost)
            if packets := received + lost:
                self._loss_packets = min(self._loss_packets + packets, max(_LOSS_MEMORY_PACKETS, packets))
                self.loss = min(self.loss + (lost - packets * self.loss) / self._loss_packets, 0.7)
                self._progress_at = now
                self.on_losses(received, lost, now)
        else:
            self.loss, self._loss_packets = min(max(0, report.loss_hint - 1) / 100, 0.7), _LOSS_MEMORY_PACKETS / 10
        self._report = report

    def is_stale(self, now: float) -> bool:
        """Whether what it holds is too old to be worth delivering."""
        return bool(self.supply.unconfirmed) and now - self._progress_at > self._allowed(_OUTAGE_SECONDS, _OUTAGE_RTTS)

    def _allowed(self, seconds: float, round_trips: float) -> float:
        link = self.link()
        return max(seconds, round_trips * (link.rtt + self.supply.packet_bytes / (link.rate or _UNKNOWN_RATE / 10)))
