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
_MOST_LOSS = 0.7
# An uneven link is left room for its dips. While it is late, frames shrink before any is dropped.
_LATE_SECONDS, _UNEVEN_PATIENCE, _UNEVEN_FRAME_GAIN = 0.15, 0.6, 1.3
_CAUTION, _RECOVERY, _LEAST_BOLDNESS = 0.35, 1.2, 0.35  # the first two are factors for each second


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
    _boldness: float = 1.0
    _report: Request | None = None

    def is_ready(self, least: int, now: float) -> bool:
        """Whether the link has room for a frame of at least so many bytes."""
        link, unheard, backlog = self.link(), self._unheard_seconds(now), self._backlog_seconds
        patience = 0.0 if link.is_even else _UNEVEN_PATIENCE
        if (
            unheard > self._allowed(_STALLED_SECONDS, _STALLED_RTTS) + patience
            or backlog > _MOST_BACKLOG_SECONDS + patience
        ):
            return False
        gain = 1 if link.is_even else _UNEVEN_FRAME_GAIN
        return self._credited_at is None or gain * self._useful_rate * (now - self._credited_at) >= least

    def budget(self, least: int, most: int, now: float) -> int:
        """For a frame coded now, or 0 if none should be. One that is given counts as spent."""
        if not self.is_ready(least, now):
            return 0
        seconds = _LONGEST_FRAME_SECONDS / 2 if self._credited_at is None else now - self._credited_at
        self._credited_at, seconds, link = now, min(seconds, _LONGEST_FRAME_SECONDS), self.link()
        is_late = max(self._unheard_seconds(now) - link.rtt, self._backlog_seconds) > _LATE_SECONDS and not link.is_even
        self._boldness *= (_CAUTION if is_late else _RECOVERY) ** seconds
        self._boldness = 1.0 if link.is_even else min(max(self._boldness, _LEAST_BOLDNESS), 1.0)
        earned = 0.0 if is_late else self._boldness * self._useful_rate * seconds
        return round(min(max(earned - self.supply.unsent / 2, least), most))

    @property
    def _backlog_seconds(self) -> float:
        return self.supply.unsent / (self.link().rate or _UNKNOWN_RATE)

    def _unheard_seconds(self, now: float) -> float:
        return now - min(self._progress_at if self.supply.unconfirmed else now, self.link().oldest_sent_at)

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

    def on_report(self, report: Request, random_loss: float, now: float) -> None:
        if before := self._report:
            received, lost = max(0, report.received - before.received), max(0, report.lost - before.lost)
            if received or lost:
                self._progress_at = now
                self.on_losses(received, lost, now)
        self._report, self.loss = report, min(random_loss, _MOST_LOSS)

    def is_stale(self, now: float) -> bool:
        """Whether what it holds is too old to be worth delivering."""
        return bool(self.supply.unconfirmed) and now - self._progress_at > self._allowed(_OUTAGE_SECONDS, _OUTAGE_RTTS)

    def _allowed(self, seconds: float, round_trips: float) -> float:
        link = self.link()
        return max(seconds, round_trips * (link.rtt + self.supply.packet_bytes / (link.rate or _UNKNOWN_RATE / 10)))
