"""A systematic Reed-Solomon code over GF(2^16), for short blocks.

Symbol i is the value at i of the polynomial through the source symbols, so coding and
recovery are one operation: interpolation. Any k of 65,536 symbols give back all k, which
RaptorQ does not promise, and symbols can be any even length.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

FIELD_SIZE = 1 << 16
_ORDER = FIELD_SIZE - 1
_POLYNOMIAL = 0x1100B
_CHUNK_WORDS = 1 << 17


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Powers and logarithms. Zero's "logarithm" points past the powers, at zeros."""
    powers = np.ones(1, np.int32)
    while len(powers) < _ORDER:  # double the table by multiplying it by the next power
        factor, shifted, product = int(_times_x(powers[-1:])[0]), powers, np.zeros_like(powers)
        for bit in range(factor.bit_length()):
            product ^= shifted * (factor >> bit & 1)
            shifted = _times_x(shifted)
        powers = np.concatenate([powers, product])
    powers = powers[:_ORDER]
    logarithms = np.full(FIELD_SIZE, 2 * _ORDER, np.intp)
    logarithms[powers] = np.arange(_ORDER)
    return np.concatenate([powers, powers, np.zeros(_ORDER, np.int32)]).astype("<u2"), logarithms


def _times_x(values: np.ndarray) -> np.ndarray:
    return values << 1 ^ (values >> 15) * _POLYNOMIAL


def interpolate(points: Sequence[int], symbols: np.ndarray, targets: Sequence[int]) -> np.ndarray:
    """The symbols (rows of bytes) at `targets`, from those at `points`. All of these are distinct."""
    powers, logarithms = _tables()
    known, wanted = np.array(points, np.intp), np.array(targets, np.intp)
    # Lagrange's barycentric form, in logarithms. The diagonal adds a multiple of the order.
    weights = logarithms[known[:, None] ^ known].sum(axis=1)
    words = logarithms[np.ascontiguousarray(symbols).view("<u2")]
    out = np.empty((len(wanted), words.shape[1]), "<u2")
    step = max(1, _CHUNK_WORDS // words.size)
    for start in range(0, len(wanted), step):
        distances = logarithms[wanted[start : start + step, None] ^ known]
        factors = (distances.sum(axis=1, keepdims=True) - distances - weights) % _ORDER
        out[start : start + step] = np.bitwise_xor.reduce(powers.take(factors[:, :, None] + words), axis=1)
    return out.view(np.uint8)
