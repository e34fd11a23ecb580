"""A systematic Reed-Solomon code over GF(2^16), for short blocks.

Symbol i is the value at i of the polynomial through the source symbols, so coding and
recovery are one operation: interpolation. Any k of 65,536 symbols give back all k, which
RaptorQ does not promise, and symbols can be any even length.
"""

from collections.abc import Sequence

import numpy as np

from .galois import ORDER, tables

_CHUNK_WORDS = 1 << 17


def interpolate(points: Sequence[int], symbols: np.ndarray, targets: Sequence[int]) -> np.ndarray:
    """The symbols (rows of bytes) at `targets`, from those at `points`. All of these are distinct."""
    powers, logarithms = tables()
    known, wanted = np.array(points, np.intp), np.array(targets, np.intp)
    # Lagrange's barycentric form, in logarithms. The diagonal adds a multiple of the order.
    weights = logarithms[known[:, None] ^ known].sum(axis=1)
    words = logarithms[np.ascontiguousarray(symbols).view("<u2")]
    out = np.empty((len(wanted), words.shape[1]), "<u2")
    step = max(1, _CHUNK_WORDS // words.size)
    for start in range(0, len(wanted), step):
        distances = logarithms[wanted[start : start + step, None] ^ known]
        factors = (distances.sum(axis=1, keepdims=True) - distances - weights) % ORDER
        out[start : start + step] = np.bitwise_xor.reduce(powers.take(factors[:, :, None] + words), axis=1)
    return out.view(np.uint8)
