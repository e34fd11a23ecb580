"""Sparse integers as zero runs and values in exp-Golomb codes.

All unary prefixes of a section come before all its suffixes, so that both directions
run as array operations.
"""

from typing import NamedTuple

import numpy as np

from ..binary import Cursor, varint
from ..errors import FormatError

_MAX_BITS = 40


class _Symbols(NamedTuple):
    symbols: np.ndarray  # runs then values, each offset by 2^order
    orders: np.ndarray  # of each symbol
    order_byte: int  # the runs' order and the values'


def _symbols(values: np.ndarray) -> _Symbols:
    places = np.flatnonzero(values)
    nonzero = values[places].astype(np.int64)
    both = np.stack([np.diff(places, prepend=-1) - 1, 2 * np.abs(nonzero) - 2 + (nonzero < 0)])
    orders = (np.log2(both + 1).sum(axis=1) / max(1, len(places)) + [0.0, 0.4]).astype(np.int64).clip(0, 15)
    orders[1] = max(orders[1], 1)  # the sign
    each = orders.repeat(len(places))
    return _Symbols(both.ravel() + (1 << each), each, int(orders[0] << 4 | orders[1]))


def coded_length(values: np.ndarray) -> int:
    symbols, orders, _ = _symbols(values)
    if not len(symbols):
        return 1
    bits = int((2 * np.frexp(symbols)[1] - 1 - orders).sum())
    return len(varint(len(symbols) // 2, -(-bits // 8))) + 1 + -(-bits // 8)


def write(values: np.ndarray) -> bytes:
    symbols, orders, order_byte = _symbols(values)
    if not len(symbols):
        return b"\0"
    widths = np.frexp(symbols)[1] - 1
    stops = np.cumsum(widths - orders + 1)
    prefixes = np.zeros(stops[-1], np.uint8)
    prefixes[stops - 1] = 1
    suffixes = symbols.repeat(widths) >> _shifts(widths) & 1
    data = np.packbits(np.concatenate([prefixes, suffixes.astype(np.uint8)])).tobytes()
    return varint(len(symbols) // 2, len(data)) + bytes([order_byte]) + data


def read(cursor: Cursor, length: int) -> np.ndarray:
    values = np.zeros(length, np.float32)
    if not (count := cursor.varint()):
        return values
    size, order_byte = cursor.varint(), cursor.byte()
    bits = np.unpackbits(np.frombuffer(cursor.take(size), np.uint8))
    stops = np.flatnonzero(bits)[: 2 * count] + 1
    if len(stops) < 2 * count:
        raise FormatError("coefficients are cut short")
    orders = np.repeat([order_byte >> 4, order_byte & 15], count)
    widths = np.diff(stops, prepend=0) - 1 + orders
    suffixes = bits[stops[-1] : stops[-1] + widths.sum()].astype(np.int64)
    if widths.max() > _MAX_BITS or len(suffixes) < widths.sum():
        raise FormatError("coefficients are cut short")
    totals = np.append(0, np.cumsum(suffixes << _shifts(widths)))
    symbols = np.diff(totals[np.cumsum(widths)], prepend=0) + (1 << widths) - (1 << orders)
    places, coded = np.cumsum(symbols[:count] + 1) - 1, symbols[count:]
    if places[-1] >= length:
        raise FormatError("coefficients lie outside their band")
    values[places] = (coded // 2 + 1) * (1 - 2 * (coded & 1))
    return values


def _shifts(widths: np.ndarray) -> np.ndarray:
    """For each bit of each suffix, most significant first, its place."""
    return np.cumsum(widths).repeat(widths) - np.arange(widths.sum()) - 1
