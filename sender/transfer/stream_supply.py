"""A stream in order: the earliest bytes that the client lacks go first. No I/O.

Invariants:
- What is sent follows from the latest report and the packets in flight, so any replica can take over.
- No segment crosses from one symbol into the next, so one repair symbol makes up for any one loss.
- Lost bytes are sent again unless a repair symbol that stands in for them is on its way.

Repair symbols are a bet that something in flight is lost. One that is not needed wastes a packet;
one that is needed saves a round trip. So they go ahead of any report in two cases only: at the
start, where a hole would hide most of the picture, and at the tail, where the link would be idle.
"""

import math
from collections import Counter, deque
from typing import TYPE_CHECKING, NamedTuple

from ...common import spans
from ...common.protection.window_code import BLOCK_SYMBOLS, repair_symbol
from ...common.spans import Spans
from ...common.wire.messages import Flag, Request
from ...common.wire.segments import SEGMENT_OVERHEAD, Piece, symbol_bytes
from ..congestion.loss_estimate import LossEstimate
from .supply import Supply, Turn

if TYPE_CHECKING:
    from .payload import Payload

# On a slow link the first segments are short, since each is a large step in quality.
_SHORTEST_SEGMENT, _SEGMENT_SHARE, _QUICK_SECONDS = 160, 1 / 2, 0.1
_LONGEST_SECONDS, _LONGEST_FLOOR = 6.0, 400  # but a packet's headers stay under an eighth of it
_LEAST_WORTH_SENDING = 24

_NEGLIGIBLE_RTT = 0.005  # no bet is worth saving this
_TAIL_THRIFT = 0.68  # times the square root of a packet's share of the round trip: the least chance worth a bet
_SHARE_THRIFT = 5  # raises that by so many times the packet's share of the stream
_MAX_SURPLUS, _SURPLUS_FLOOR = 0.12, 2  # beyond the expected losses, where the client has said what to expect
_EARLY_BOLDNESS, _UNHINTED_BOLDNESS = 0.72, 0.5
_EARLY_MIN_PACKETS = 2  # in a round trip: with fewer, a report is as quick as a bet
_TAIL_IS_NEAR = 1 / 4  # of a round trip


class _Sent(NamedTuple):
    sequence: int
    start: int
    end: int
    is_repair: bool


class StreamSupply(Supply):
    def __init__(
        self, payload: "Payload", datagram_bytes: int, report: Request, loss: LossEstimate, now: float
    ) -> None:
        self._payload, self._length = payload, len(payload.stream)
        self._width = self._symbol_bytes(datagram_bytes)
        self._block_bytes = BLOCK_SYMBOLS * self._width
        self._flight: deque[_Sent] = deque()
        self._repairs: deque[_Sent] = deque()
        self._flying = Spans()  # the bytes of the segments in flight
        self._packets_in: Counter[int] = Counter()  # in flight, by block
        self._spare_in: Counter[int] = Counter()  # repair symbols in flight that no known loss will use
        self._sent_until = 0
        self.on_report(report, 0, loss, now)

    @property
    def exhausted(self) -> bool:
        return not self._wanted

    def on_report(self, report: Request, settled: int, loss: LossEstimate, now: float) -> None:
        self._report, self._loss = report, loss
        while self._flight and self._flight[0].sequence < settled:
            sent = self._flight.popleft()
            self._packets_in[sent.start // self._block_bytes] -= 1
            if sent.is_repair:
                self._repairs.popleft()
            else:
                spans.remove(self._flying, sent.start, sent.end)
        self._packets_in = +self._packets_in
        self._wanted = self._payload.wanted_by(report, self._width)
        self.bytes_wanted = spans.total(self._wanted)
        self._is_bulk = report.flags & Flag.BULK
        self._unsent = spans.without(self._wanted, self._flying)
        self._spare_in.clear()
        for repair in self._repairs:
            if lost := spans.within(self._unsent, repair.start, repair.end):
                start = (lost[-1][1] - 1) // self._width * self._width
                spans.remove(self._unsent, start, start + self._width)
            else:
                self._spare_in[repair.start // self._block_bytes] += 1
        self._unsure_blocks = sorted(self._packets_in, reverse=True)

    def take(self, turn: Turn) -> bytes | None:
        may_bet = not turn.token and not self._is_bulk and turn.rtt > _NEGLIGIBLE_RTT
        if may_bet and turn.most_bytes >= self._width + SEGMENT_OVERHEAD:
            block = self._early_bet(turn) if self._unsent else self._tail_bet(turn)
            if block is not None:
                return self._repair(turn, block)
        return self._segment(turn) if self._unsent else None

    def _early_bet(self, turn: Turn) -> int | None:
        """The bolder, the more of what has been sent is still in doubt."""
        if not 0 < self._sent_until <= min(self._block_bytes, self._unsent[0][0]) or self._sent_until % self._width:
            return None
        if not turn.is_even:
            return None
        bytes_in_round_trip = turn.rate * turn.rtt
        tail_is_near = self._length - self._sent_until < _TAIL_IS_NEAR * bytes_in_round_trip
        if bytes_in_round_trip < _EARLY_MIN_PACKETS * self._width or tail_is_near or not self._flying:
            return None
        in_doubt = 1 - self._wanted[0][0] / self._sent_until
        boldness = _EARLY_BOLDNESS if self._report.loss_hint else _UNHINTED_BOLDNESS
        return 0 if self._packets_in[0] and self._chance_of_need(0) > 1 - boldness * in_doubt else None

    def _tail_bet(self, turn: Turn) -> int | None:
        if not turn.rate:
            return None
        share_of_rtt = self._width / turn.rate / turn.rtt
        least_chance = _TAIL_THRIFT * math.sqrt(share_of_rtt) * (1 + _SHARE_THRIFT * self._width / self._length)
        return self._likely_short(least_chance, bool(self._report.loss_hint))

    def _likely_short(self, least_chance: float, thrifty: bool) -> int | None:
        """The earliest block that is so likely to need another repair symbol."""
        while self._unsure_blocks:
            block = self._unsure_blocks[-1]
            packets = self._packets_in[block]
            surplus = self._spare_in[block] - self._loss.rate * packets
            capped = thrifty and surplus > _SURPLUS_FLOOR + _MAX_SURPLUS * (1 - self._loss.rate) * packets
            if not capped and self._window(block) and self._chance_of_need(block) > least_chance:
                return block
            self._unsure_blocks.pop()
        return None

    def _chance_of_need(self, block: int) -> float:
        return self._loss.chance_of_more_than(self._spare_in[block], self._packets_in[block])

    def _window(self, block: int) -> Spans:
        """What the client may still lack of the block, as far as it has been sent."""
        start = block * self._block_bytes
        return spans.within(self._wanted, start, min(start + self._block_bytes, self._sent_until))

    def _repair(self, turn: Turn, block: int) -> bytes:
        window, width = self._window(block), self._width
        first, stop = window[0][0] // width, -(-window[-1][1] // width)
        self._note(sent := _Sent(turn.sequence, first * width, stop * width, True))
        self._repairs.append(sent)
        self._spare_in[block] += 1
        symbol = repair_symbol(self._payload.stream, width, turn.sequence, first, stop - first)
        return self._piece(turn, first, symbol, stop - first)

    def _segment(self, turn: Turn) -> bytes | None:
        start, end = self._unsent[0]
        end = min(end, (start // self._width + 1) * self._width)
        if not turn.token and not self._is_bulk and _QUICK_SECONDS * turn.rate < self._width:
            end = start + (end - start) // max(1, round((end - start) / self._segment_bytes(start, turn.rate)))
        if turn.token or turn.most_bytes < end - start + SEGMENT_OVERHEAD:
            room = turn.most_bytes - len(self._piece(turn, start, b""))
            if room < min(_LEAST_WORTH_SENDING, end - start):
                return None
            end = min(end, start + room)
        self._note(_Sent(turn.sequence, start, end, False))
        spans.remove(self._unsent, start, end)
        spans.add(self._flying, start, end)
        self._sent_until = max(self._sent_until, end)
        return self._piece(turn, start, self._payload.stream[start:end])

    def _symbol_bytes(self, datagram_bytes: int) -> int:
        return min(symbol_bytes(datagram_bytes), -(-self._length // 2) * 2)

    def _segment_bytes(self, offset: int, rate: float) -> float:
        size = max(_SHORTEST_SEGMENT, _SEGMENT_SHARE * offset, _QUICK_SECONDS * rate)
        return min(size, max(_LONGEST_FLOOR, _LONGEST_SECONDS * rate)) if rate else size

    def _note(self, sent: _Sent) -> None:
        block = sent.start // self._block_bytes
        self._flight.append(sent)
        self._packets_in[block] += 1
        if block not in self._unsure_blocks:
            self._unsure_blocks = sorted([*self._unsure_blocks, block], reverse=True)

    def _piece(self, turn: Turn, start: int, data: bytes, count: int = 0) -> bytes:
        report, picture_id, info = self._report, self._payload.picture_id, None
        if turn.token or turn.serial or report.picture_id != picture_id:
            info = self._payload.info_for(report)._replace(serial=turn.serial, token=turn.token)
        return Piece(report.transfer, turn.sequence, picture_id, start, data, count, info, turn.back_to_back).to_bytes()
