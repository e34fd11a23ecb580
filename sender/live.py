"""Live video to one client: what has been coded, and how much the next frame may take. No I/O.

Invariants:
- A frame is coded only when the link can carry it soon. So the others are dropped before coding, and delay
  never builds up.
- Every VP9 frame that is coded is delivered, in order, so none is decoded without its reference. After an
  outage the stream is given up instead, and a new one starts with a key frame.
"""

import math
import os
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from ..common import spans
from ..common.protection.window_code import BLOCK_SYMBOLS
from ..common.spans import Spans
from ..common.wire.live import LiveFrame
from ..common.wire.messages import Data, Request
from ..common.wire.segments import StreamInfo, symbol_bytes
from .loss_estimate import LossEstimate
from .prepared import Prepared, Refusal
from .stream_supply import StreamSupply
from .supply import Turn

_UNKNOWN_RATE = 8000.0  # bytes a second, until the first frame has measured the link
_MOST_SHARE, _REPAIR_MARGIN = 0.9, 0.7  # of the link for frames; less by this times the root of the loss
_LONGEST_FRAME_SECONDS, _MOST_BACKLOG_SECONDS = 0.4, 0.15
_STALLED_SECONDS, _STALLED_RTTS, _OUTAGE_SECONDS, _OUTAGE_RTTS = 0.5, 3, 2.0, 6
_LEAST_CHANCE, _LOSS_MEMORY_PACKETS, _BURSTINESS = 0.06, 300, 0.35
_HELD_BYTES = 32 << 20  # what a client's encoder and frames count for against the limits


class LinkState(NamedTuple):
    rate: float  # bytes a second that may be sent, headers included; 0 if unknown
    rtt: float
    oldest_sent_at: float  # of the packets in flight
    efficiency: float  # a full packet's share that is payload


class Window:
    """The latest bytes of an endless stream, addressed by their offsets in all of it."""

    def __init__(self) -> None:
        self.start, self._data = 0, bytearray()

    def __len__(self) -> int:
        return self.start + len(self._data)

    def __getitem__(self, span: slice) -> bytes:
        return bytes(self._data[span.start - self.start : span.stop - self.start])

    def extend(self, data: bytes) -> None:
        self._data += data

    def forget_before(self, offset: int) -> None:
        if offset > self.start:
            del self._data[: offset - self.start]
            self.start = offset


@dataclass(eq=False)
class Feed:
    """Between the core and whoever codes the frames. `start` may refuse; unless it does, `stop` follows."""

    is_repaired: bool  # a stream of VP9 frames, and not packets that each decode alone
    start: Callable[["Feed"], Refusal | None]
    stop: Callable[[], object] = lambda: None
    on_losses: Callable[[int, int, float], None] = lambda received, lost, now: None
    link: Callable[[], LinkState] = field(init=False)
    wake: Callable[[Refusal | None, float], None] = field(init=False)  # there is more to send, or the feed has failed
    supply: "LiveSupply | DatagramSupply" = field(init=False)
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
            self.supply.add(each if isinstance(each, bytes) else each.to_bytes())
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


@dataclass(frozen=True, eq=False)
class Live(Prepared):
    feed: Feed = field(kw_only=True)

    @classmethod
    def of(cls, feed: Feed) -> "Live":
        return cls(int.from_bytes(os.urandom(4)) or 1, cast(bytes, Window()), feed=feed)

    @property
    def size(self) -> int:
        return _HELD_BYTES

    def wanted_by(self, report: Request, symbol_bytes: int = 1) -> Spans:
        return spans.within(super().wanted_by(report), cast(Window, self.stream).start, len(self.stream))

    def info_for(self, report: Request) -> StreamInfo:
        return StreamInfo(1)

    def new_supply(self, datagram_bytes: int, report: Request, loss: LossEstimate) -> "LiveSupply | DatagramSupply":
        self.feed.supply = (
            LiveSupply(self, datagram_bytes, report, loss)
            if self.feed.is_repaired
            else DatagramSupply(datagram_bytes, report)
        )
        return self.feed.supply


class LiveSupply(StreamSupply):
    """Each frame is a tail: once it has left, the link is free for repair symbols until the next."""

    def __init__(self, live: Live, datagram_bytes: int, report: Request, loss: LossEstimate) -> None:
        self._feed, self._held, self._settled = live.feed, cast(Window, live.stream), 0
        self.packet_bytes = datagram_bytes
        super().__init__(live, datagram_bytes, report, loss)

    @property
    def exhausted(self) -> bool:
        return False

    @property
    def unsent(self) -> int:
        return spans.total(self._unsent)

    @property
    def unconfirmed(self) -> int:
        return spans.total(self._wanted)

    def add(self, record: bytes) -> None:
        self._held.extend(record + bytes(-len(record) % self._width))
        self.on_report(self._report, self._settled, self._loss)

    def on_report(self, report: Request, settled: int, loss: LossEstimate) -> None:
        # Losses come in runs, so they are less predictable than their count over many packets would say.
        self._settled, rate = settled, max(self._feed.loss, 1e-4)
        super().on_report(report, settled, LossEstimate(rate, 1 / _BURSTINESS / math.sqrt(rate) + 4))
        confirmed = self._wanted[0][0] if self._wanted else len(self._held)
        self._held.forget_before(confirmed // self._block_bytes * self._block_bytes - BLOCK_SYMBOLS * self._width)

    def take(self, turn: Turn) -> bytes | None:
        if self._unsent:
            return self._segment(turn)
        return None if (block := self._likely_short(_LEAST_CHANCE, False)) is None else self._repair(turn, block)

    def _symbol_bytes(self, datagram_bytes: int) -> int:
        return symbol_bytes(datagram_bytes)

    def _segment_bytes(self, offset: int, rate: float) -> float:
        return self._width

    def _piece(self, turn: Turn, start: int, payload: bytes, count: int = 0) -> bytes:
        return super()._piece(turn, start, payload.rstrip(b"\0"), count)


class DatagramSupply:
    """Each packet goes once."""

    exhausted = False

    def __init__(self, datagram_bytes: int, report: Request) -> None:
        self.packet_bytes, self._transfer = datagram_bytes, report.transfer
        self._queue: deque[bytes] = deque()
        self._sent_until = self._settled = report.start

    @property
    def unsent(self) -> int:
        return sum(map(len, self._queue))

    @property
    def unconfirmed(self) -> int:
        return self.unsent + self.packet_bytes * max(0, self._sent_until - self._settled)

    def add(self, packet: bytes) -> None:
        self._queue.append(packet)

    def on_report(self, report: Request, settled: int, loss: LossEstimate) -> None:
        self._settled = settled

    def take(self, turn: Turn) -> bytes | None:
        if not self._queue:
            return None
        self._sent_until = turn.sequence + 1
        return Data(self._transfer, turn.sequence, b"", self._queue.popleft()).to_bytes()
