"""Repair for a stream that is sent in order: a linear code over a window that the sender moves (as in RFC 8681).

The stream is cut into symbols of one width, and those into blocks. A repair symbol is a Cauchy
combination of consecutive symbols of one block, and stands in for any one of them. Repairs over
different windows of a block work together.
"""

import numpy as np

from .galois import ORDER, tables

BLOCK_SYMBOLS = 64  # bounds the work for each repair symbol, at both ends
_POINTS = 1 << 15


def coefficients(number: int, first: int, count: int) -> np.ndarray:
    """Of repair symbol `number`, for the symbols from `first`."""
    powers, logarithms = tables()
    places = np.arange(count) + first % BLOCK_SYMBOLS
    result: np.ndarray = powers[ORDER - logarithms[places ^ (_POINTS + number % _POINTS)]]
    return result


def combine(factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of 16-bit rows, each times its factor."""
    powers, logarithms = tables()
    used = factors != 0
    products = powers.take(logarithms.take(rows[used]) + logarithms[factors[used]][:, None])
    result: np.ndarray = np.bitwise_xor.reduce(products, axis=0)
    return result


def symbol_rows(stream: bytes | memoryview, width: int, first: int, count: int) -> np.ndarray:
    data = bytes(stream[first * width : (first + count) * width]).ljust(count * width, b"\0")
    return np.frombuffer(data, "<u2").reshape(count, -1)


def repair_symbol(stream: bytes, width: int, number: int, first: int, count: int) -> bytes:
    return combine(coefficients(number, first, count), symbol_rows(stream, width, first, count)).tobytes()


class BlockSolver:
    """Gaussian elimination, an equation at a time, over the unknown symbols of one block.

    Each equation is solved for its last unknown, its pivot. So the pivots follow once the
    other unknowns arrive, and it is the earliest ones that are asked for again.
    """

    def __init__(self, width: int) -> None:
        self.pivots: list[int] = []
        self._rows = np.empty((0, BLOCK_SYMBOLS + width // 2), "<u2")  # factors, then the value

    def add(self, place: int, factors: np.ndarray, value: np.ndarray) -> dict[int, bytes]:
        """`factors` are for the symbols from `place` in the block. Returns those now solved, by place."""
        powers, logarithms = tables()
        row = np.concatenate([np.zeros(BLOCK_SYMBOLS, "<u2"), value])
        row[place : place + len(factors)] = factors
        row ^= combine(row[self.pivots], self._rows)
        if not (unknowns := np.flatnonzero(row[:BLOCK_SYMBOLS])).size:
            return {}
        pivot = int(unknowns[-1])
        row = powers.take(logarithms.take(row) + (ORDER - logarithms[row[pivot]]) % ORDER)
        affected = np.flatnonzero(self._rows[:, pivot])
        self._rows[affected] ^= powers.take(logarithms[self._rows[affected, pivot]][:, None] + logarithms.take(row))
        rows, pivots = np.vstack([self._rows, row]), np.array([*self.pivots, pivot])
        solved = np.count_nonzero(rows[:, :BLOCK_SYMBOLS], axis=1) == 1
        self._rows, self.pivots = rows[~solved], pivots[~solved].tolist()
        return {int(at): each[BLOCK_SYMBOLS:].tobytes() for at, each in zip(pivots[solved], rows[solved], strict=True)}
