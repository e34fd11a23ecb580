"""Symbols as one long number, by asymmetric numeral systems. For side information: the time grows as its square."""

from bisect import bisect_right
from collections.abc import Hashable, Sequence
from itertools import accumulate


class Packer:
    """`starts` are the running totals of the symbols' counts, from 0."""

    def __init__(self) -> None:
        self._ranges: list[tuple[int, int, int]] = []

    def code(self, starts: Sequence[int], symbol: int) -> int:
        self._ranges.append((starts[symbol], starts[symbol + 1], starts[-1]))
        return symbol

    def to_bytes(self) -> bytes:
        number = 0
        for start, end, total in reversed(self._ranges):
            quotient, remainder = divmod(number, end - start)
            number = quotient * total + start + remainder
        return number.to_bytes(max(1, -(-number.bit_length() // 8)))


class Unpacker:
    """It has the packer's method, so that one function can describe a format in both directions."""

    def __init__(self, data: bytes) -> None:
        self._number = int.from_bytes(data)

    def code(self, starts: Sequence[int], symbol: int = 0) -> int:
        quotient, slot = divmod(self._number, starts[-1])
        symbol = bisect_right(starts, slot) - 1
        self._number = quotient * (starts[symbol + 1] - starts[symbol]) + slot - starts[symbol]
        return symbol


class Adaptive:
    """Learns each context's counts as it goes."""

    def __init__(self, coder: Packer | Unpacker) -> None:
        self._coder, self._counts = coder, dict[Hashable, list[int]]()

    def code(self, context: Hashable, choices: int, symbol: int) -> int:
        counts = self._counts.get(context) or self._counts.setdefault(context, [1] * choices)
        symbol = self._coder.code([0, *accumulate(counts)], symbol)
        counts[symbol] += 2
        return symbol
