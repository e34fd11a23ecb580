"""A stream that is delivered in order, as far as it has arrived.

Invariants:
- Bytes inside `known` never change.
- The bytes outside `accounted_for()` are exactly those whose arrival would complete the stream.
"""

import hashlib

import numpy as np

from .. import spans
from ..errors import FormatError
from ..protection.window_code import BLOCK_SYMBOLS, BlockSolver, coefficients, combine, symbol_rows
from ..spans import Spans

_ONE = np.ones(1, "<u2")


def stream_id(data: bytes | memoryview) -> int:
    """From the content, so that every replica and every restart agrees on it. Never 0."""
    return int.from_bytes(hashlib.sha256(data).digest()[:4]) or 1


class PartialStream:
    def __init__(self, picture_id: int, length: int) -> None:
        self.picture_id, self.length = picture_id, length
        self.known = Spans()
        self.size = 0  # of what is known
        self._data = np.zeros(length, np.uint8)  # its pages cost nothing until they are written
        self._width = 0
        self._solvers: dict[int, BlockSolver] = {}

    @property
    def data(self) -> memoryview:
        return self._data.data

    @property
    def missing(self) -> int:
        return self.length - self.size

    def add(self, offset: int, payload: bytes | memoryview) -> bool:
        """Whether any of it was new."""
        end = offset + len(payload)
        if end > self.length:
            raise FormatError("a segment lies outside its stream")
        if not self._write(offset, payload):
            return False
        for symbol in range(offset // self._width, -(-end // self._width)) if self._solvers else ():
            if symbol // BLOCK_SYMBOLS in self._solvers and self._has(symbol):
                self._solve(symbol, _ONE, symbol_rows(self.data, self._width, symbol, 1)[0])
        return True

    def add_repair(self, number: int, first: int, count: int, payload: bytes) -> bool:
        """Whether it made any bytes known."""
        width, before = len(payload), self.size
        fits = 0 < count <= BLOCK_SYMBOLS - first % BLOCK_SYMBOLS and (first + count - 1) * width < self.length
        if not fits or not width or width % 2:
            raise FormatError("a repair symbol does not fit its stream")
        if width != self._width:
            self._width, self._solvers = width, {}
        held = np.array([self._has(symbol) for symbol in range(first, first + count)])
        if not held.all():
            factors = coefficients(number, first, count)
            value = np.frombuffer(payload, "<u2") ^ combine(factors * held, symbol_rows(self.data, width, first, count))
            self._solve(first, factors * ~held, value)
        return self.size > before

    def accounted_for(self) -> Spans:
        """What is known, and what the repair symbols at hand will give once the rest is."""
        accounted = list(self.known)
        for block, solver in self._solvers.items():
            for pivot in solver.pivots:
                spans.add(accounted, *self._extent(block * BLOCK_SYMBOLS + pivot))
        return accounted

    def snapshot(self) -> "PartialStream":
        """A copy to decode while more arrives."""
        return self.copied(self.picture_id, self.length) if self.missing else self

    def copied(self, picture_id: int, length: int) -> "PartialStream":
        """The same bytes, in a stream that starts with this one."""
        copy = PartialStream(picture_id, length)
        for start, end in self.known:
            copy.add(start, self.data[start:end])
        return copy

    def _write(self, offset: int, payload: bytes | memoryview) -> bool:
        end, before = offset + len(payload), self.size
        overlap = spans.within(self.known, offset, end) if self.known and offset < self.known[-1][1] else ()
        for start, stop in spans.without([(offset, end)], overlap):
            self.data[start:stop] = payload[start - offset : stop - offset]
            self.size += stop - start
        spans.add(self.known, offset, end)
        return self.size > before

    def _solve(self, first: int, factors: np.ndarray, value: np.ndarray) -> None:
        block, place = divmod(first, BLOCK_SYMBOLS)
        solver = self._solvers.pop(block, None) or BlockSolver(self._width)
        for solved, payload in solver.add(place, factors, value).items():
            start, end = self._extent(block * BLOCK_SYMBOLS + solved)
            self._write(start, payload[: end - start])
        if solver.pivots:
            self._solvers[block] = solver

    def _extent(self, symbol: int) -> tuple[int, int]:
        return symbol * self._width, min((symbol + 1) * self._width, self.length)

    def _has(self, symbol: int) -> bool:
        return spans.covers(self.known, *self._extent(symbol))
