"""Arithmetic in GF(2^16), by tables of powers and logarithms. Addition is exclusive or."""

from functools import cache

import numpy as np

FIELD_SIZE = 1 << 16
ORDER = FIELD_SIZE - 1
_POLYNOMIAL = 0x1100B


@cache
def tables() -> tuple[np.ndarray, np.ndarray]:
    """Powers and logarithms. Zero's "logarithm" points past the powers, at zeros."""
    powers = np.ones(1, np.int32)
    while len(powers) < ORDER:  # double the table by multiplying it by the next power
        factor, shifted, product = int(_times_x(powers[-1:])[0]), powers, np.zeros_like(powers)
        for bit in range(factor.bit_length()):
            product ^= shifted * (factor >> bit & 1)
            shifted = _times_x(shifted)
        powers = np.concatenate([powers, product])
    powers = powers[:ORDER]
    logarithms = np.full(FIELD_SIZE, 2 * ORDER, np.intp)
    logarithms[powers] = np.arange(ORDER)
    return np.concatenate([powers, powers, np.zeros(ORDER, np.int32)]).astype("<u2"), logarithms


def _times_x(values: np.ndarray) -> np.ndarray:
    return values << 1 ^ (values >> 15) * _POLYNOMIAL
