"""H.263's quantiser, with the thesis's scaled matrix (5.3), and a step for each macroblock at one slope (5.2)."""

from typing import NamedTuple

import numpy as np

from ...spec import QUANTISER_FACTORS

FACTORS = np.array([*QUANTISER_FACTORS, 1000])  # the last leaves no coefficient
INTRA_DC_STEP = 8
ALPHA, BETA = 0.9, 1.0  # on and below the diagonal, and above it: within Table 5.2's range
_BITS_A_LEVEL, _BITS_A_BLOCK, _BITS_A_MACROBLOCK = 7.5, 3.0, 3.0


def matrix(scaled: bool) -> np.ndarray:
    return np.where(np.tri(8, dtype=bool), ALPHA, BETA) if scaled else np.ones((8, 8))


def quantise(coefficients: np.ndarray, factors: np.ndarray, intra: np.ndarray, scales: np.ndarray) -> np.ndarray:
    steps = factors[:, None, None, None] * scales
    dead_zone = np.where(intra, 0, 0.25)[:, None, None, None]
    levels = (np.sign(coefficients) * np.maximum(np.abs(coefficients) / (2 * steps) - dead_zone, 0)).astype(np.int32)
    levels[intra, :, 0, 0] = (coefficients[intra, :, 0, 0] / INTRA_DC_STEP).round()
    return levels


def dequantise(levels: np.ndarray, factors: np.ndarray, intra: np.ndarray, scales: np.ndarray) -> np.ndarray:
    coefficients = (2 * levels + np.sign(levels)) * (factors[:, None, None, None] * scales)
    coefficients[intra, :, 0, 0] = INTRA_DC_STEP * levels[intra, :, 0, 0]
    return coefficients


class Curves(NamedTuple):
    """Factors × macroblocks."""

    bits: np.ndarray
    distortion: np.ndarray


def curves(coefficients: np.ndarray, intra: np.ndarray, scales: np.ndarray, weights: np.ndarray) -> Curves:
    """Estimated, for all that the factor changes. `weights` make distortion that of the rebuilt picture."""
    sizes = np.abs(coefficients / scales).astype(np.float32)
    sizes[intra, :, 0, 0] = 0
    live = np.flatnonzero(sizes >= 2 * FACTORS[0])  # the rest are zero at any factor
    macroblock, block, sizes = live // 384, live // 64, sizes.ravel()[live]
    costs, dead_zone = (weights * scales**2).ravel()[live % 64], np.where(intra, 0, 0.25)[macroblock]
    rows = []
    for factor in FACTORS:
        levels = np.maximum(sizes / (2 * factor) - dead_zone, 0).astype(np.int32)
        coded = levels > 0
        errors = costs * (sizes - factor * (2 * levels + 1) * coded) ** 2
        bits = np.bincount(macroblock[coded], _BITS_A_LEVEL + 2 * np.log2(levels[coded]), len(intra))
        bits = bits + _BITS_A_BLOCK * np.bincount(np.unique(block[coded]) // 6, minlength=len(intra))
        rows.append((bits + _BITS_A_MACROBLOCK * (bits > 0), np.bincount(macroblock, errors, len(intra))))
    return Curves(*np.array(rows).swapaxes(0, 1))


def at_one_slope(rated: Curves, bits: float, allowed: np.ndarray) -> np.ndarray:
    """The places in FACTORS at which no bit would do more good in another macroblock, found by bisection."""
    low, high, everyone = -2.0, 14.0, np.arange(rated.bits.shape[1])
    distortion = np.where(allowed, rated.distortion, np.inf)
    for _ in range(16):
        middle = (low + high) / 2
        chosen = (distortion + np.exp(middle) * rated.bits).argmin(axis=0)
        low, high = (middle, high) if rated.bits[chosen, everyone].sum() > bits else (low, middle)
    return (distortion + np.exp(high) * rated.bits).argmin(axis=0)


def at_one_factor(rated: Curves, bits: float, allowed: np.ndarray) -> np.ndarray:
    fitting = np.flatnonzero(rated.bits.sum(axis=1) <= max(bits, 0))
    return np.maximum(fitting[0], allowed.argmax(axis=0))
