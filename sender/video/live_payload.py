"""Live video as the core meets it: a payload without end, and its two supplies. No I/O."""

import math
import os
from collections import deque
from dataclasses import dataclass, field
from typing import cast

from ...common import spans
from ...common.protection.window_code import BLOCK_SYMBOLS
from ...common.spans import Spans
from ...common.wire.messages import Code, Data, Request
from ...common.wire.segments import StreamInfo, symbol_bytes
from ..congestion.loss_estimate import LossEstimate
from ..congestion.pacer import Gauge
from ..transfer.payload import Payload, Wake
from ..transfer.refusal import Refusal
from ..transfer.stream_supply import StreamSupply
from ..transfer.supply import Supply, Turn
from .feed import Feed

_LEAST_CHANCE, _BURSTINESS = 0.06, 0.35
_HELD_BYTES = 32 << 20  # what a client's encoder and frames count for against the limits
_UDP_ONLY = Refusal(Code.BAD_REQUEST, "live video works over UDP only")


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


@dataclass(frozen=True, eq=False)
class Live(Payload):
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

    @property
    def tcp_refusal(self) -> Refusal:
        return _UDP_ONLY

    def start(self, gauge: Gauge | None, wake: Wake) -> Refusal | None:
        if gauge is None:
            return _UDP_ONLY
        self.feed.link, self.feed.wake = gauge, wake
        return self.feed.start(self.feed)

    def stop(self) -> None:
        self.feed.stop()

    def new_supply(self, datagram_bytes: int, report: Request, loss: LossEstimate, now: float) -> Supply:
        kind = LiveSupply if self.feed.is_repaired else DatagramSupply
        self.feed.supply = supply = kind(self, datagram_bytes, report, loss, now)
        return supply


class _FeedSupply(Supply):
    is_endless = True
    _feed: Feed

    @property
    def exhausted(self) -> bool:
        return False

    @property
    def is_idle(self) -> bool:
        return not self._feed.supply.unconfirmed

    def is_stale(self, now: float) -> bool:
        return self._feed.is_stale(now)


class LiveSupply(_FeedSupply, StreamSupply):
    """Each frame is a tail: once it has left, the link is free for repair symbols until the next."""

    def __init__(self, live: Live, datagram_bytes: int, report: Request, loss: LossEstimate, now: float) -> None:
        self._feed, self._held, self._settled = live.feed, cast(Window, live.stream), 0
        self.packet_bytes = datagram_bytes
        super().__init__(live, datagram_bytes, report, loss, now)

    @property
    def unsent(self) -> int:
        return spans.total(self._unsent)

    @property
    def unconfirmed(self) -> int:
        return spans.total(self._wanted)

    def add(self, record: bytes, now: float) -> None:
        self._held.extend(record + bytes(-len(record) % self._width))
        self.on_report(self._report, self._settled, self._loss, now)

    def on_report(self, report: Request, settled: int, loss: LossEstimate, now: float) -> None:
        self._feed.on_report(report, loss.rate, now)
        # Losses come in runs, so they are less predictable than their count over many packets would say.
        self._settled, rate = settled, max(self._feed.loss, 1e-4)
        super().on_report(report, settled, LossEstimate(rate, 1 / _BURSTINESS / math.sqrt(rate) + 4), now)
        self.bytes_wanted = math.inf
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

    def _piece(self, turn: Turn, start: int, data: bytes, count: int = 0) -> bytes:
        return super()._piece(turn, start, data.rstrip(b"\0"), count)


class DatagramSupply(_FeedSupply):
    """Each packet goes once."""

    def __init__(self, live: Live, datagram_bytes: int, report: Request, loss: LossEstimate, now: float) -> None:
        self._feed, self.packet_bytes, self._transfer = live.feed, datagram_bytes, report.transfer
        self._feed.on_report(report, loss.rate, now)
        self._queue: deque[bytes] = deque()
        self._sent_until = self._settled = report.start

    @property
    def unsent(self) -> int:
        return sum(map(len, self._queue))

    @property
    def unconfirmed(self) -> int:
        return self.unsent + self.packet_bytes * max(0, self._sent_until - self._settled)

    def add(self, record: bytes, now: float) -> None:
        self._queue.append(record)

    def on_report(self, report: Request, settled: int, loss: LossEstimate, now: float) -> None:
        self._feed.on_report(report, loss.rate, now)
        self._settled = settled

    def take(self, turn: Turn) -> bytes | None:
        if not self._queue:
            return None
        self._sent_until = turn.sequence + 1
        return Data(self._transfer, turn.sequence, b"", self._queue.popleft()).to_bytes()
