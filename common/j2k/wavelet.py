"""JPEG 2000's 9/7 wavelet, or another like it, on arrays (..., height, width), scaled to be nearly orthonormal.

Lifting with mirrored borders gives exactly the standard's subband sizes at any picture size,
one-sample sides included, which PyWavelets' padded transforms do not.
"""

from types import EllipsisType
from typing import NamedTuple

import numpy as np

from .layout import HH, HL, LH, LL

Subbands = dict[tuple[int, int], np.ndarray]  # by (level, orientation); level 1 is the finest


class Wavelet(NamedTuple):
    lifts: tuple[float, ...]
    low_gain: float
    high_divisor: float


_STRIP_SAMPLES = 1 << 16
_NINE_SEVEN = Wavelet(
    (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971), 1.149604398860241, 1.149604398860241
)


def analyse(
    samples: np.ndarray, levels: int, wavelet: Wavelet = _NINE_SEVEN, offset: float = 0, skips_finest: bool = False
) -> Subbands:
    """Of `samples` less `offset`."""
    bands, low = {}, samples
    for level in range(1, levels + 1):
        halves = list(_split(low, wavelet, offset * (level == 1)))
        low, bands[level, HL] = _split_across(halves.pop(0), wavelet)
        if skips_finest and level == 1:
            bands.clear()
        else:
            bands[level, LH], bands[level, HH] = _split_across(halves.pop(), wavelet)
    bands[levels, LL] = low.astype(np.float32, order="C")
    return bands


def synthesise(bands: Subbands, levels: int, wavelet: Wavelet = _NINE_SEVEN, uses_up: bool = False) -> np.ndarray:
    """With `uses_up`, each band is taken out as it is done with, to save memory."""
    take = bands.pop if uses_up else bands.__getitem__
    low = take((levels, LL))
    for level in range(levels, 0, -1):
        low = _merge_across(low, take((level, HL)), wavelet)
        low = _merge(low, _merge_across(take((level, LH)), take((level, HH)), wavelet), wavelet)
    return low


def _split(rows: np.ndarray, wavelet: Wavelet, offset: float = 0) -> tuple[np.ndarray, np.ndarray]:
    even, odd = (np.subtract(rows[..., phase::2, :], offset, dtype=np.float32) for phase in (0, 1))
    if odd.size:
        for step, weight in enumerate(wavelet.lifts):
            _lift(even, odd, step, weight)
        even *= wavelet.low_gain
        odd /= wavelet.high_divisor
    return even, odd


def _split_across(rows: np.ndarray, wavelet: Wavelet) -> tuple[np.ndarray, np.ndarray]:
    *before, width = rows.shape
    left, right = np.empty((*before, -(-width // 2)), np.float32), np.empty((*before, width // 2), np.float32)
    for strip in _strips(rows):
        left[strip], right[strip] = (half.swapaxes(-1, -2) for half in _split(rows[strip].swapaxes(-1, -2), wavelet))
    return left, right


def _merge_across(left: np.ndarray, right: np.ndarray, wavelet: Wavelet) -> np.ndarray:
    rows = np.empty((*left.shape[:-1], left.shape[-1] + right.shape[-1]), np.float32)
    for strip in _strips(rows):
        columns, low, high = (each[strip].swapaxes(-1, -2) for each in (rows, left, right))
        _merge_into(columns, low, high, wavelet)
    return rows


def _strips(rows: np.ndarray) -> list[tuple[EllipsisType, slice, slice]]:
    """Each is small enough to stay in the processor's cache."""
    count = max(1, _STRIP_SAMPLES * rows.shape[-2] // max(1, rows.size))
    return [np.s_[..., top : top + count, :] for top in range(0, rows.shape[-2], count)]


def _merge(low: np.ndarray, high: np.ndarray, wavelet: Wavelet) -> np.ndarray:
    rows = np.empty((*low.shape[:-2], low.shape[-2] + high.shape[-2], low.shape[-1]), np.float32)
    _merge_into(rows, low, high, wavelet, in_place=True)
    return rows


def _merge_into(rows: np.ndarray, low: np.ndarray, high: np.ndarray, wavelet: Wavelet, in_place: bool = False) -> None:
    """`in_place` spoils `low` and `high`."""
    if high.size:
        low = np.divide(low, wavelet.low_gain, out=low if in_place else None)
        high = np.multiply(high, wavelet.high_divisor, out=high if in_place else None)
        for step in reversed(range(len(wavelet.lifts))):
            _lift(low, high, step, -wavelet.lifts[step])
    rows[..., 0::2, :], rows[..., 1::2, :] = low, high


def _lift(even: np.ndarray, odd: np.ndarray, step: int, weight: float) -> None:
    """Add to each row of one phase its two neighbours in the other, mirrored at the ends."""
    target, source = (even, odd) if step % 2 else (odd, even)
    scaled = source * weight
    if step % 2:
        target[..., 0, :] += 2 * scaled[..., 0, :]
        target = target[..., 1:, :]
    inner = min(target.shape[-2], scaled.shape[-2] - 1)
    target[..., :inner, :] += scaled[..., :inner, :]
    target[..., :inner, :] += scaled[..., 1 : inner + 1, :]
    if inner < target.shape[-2]:
        target[..., -1, :] += 2 * scaled[..., -1, :]
