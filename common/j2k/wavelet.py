"""JPEG 2000's 9/7 wavelet on arrays (..., height, width), scaled to be nearly orthonormal.

Lifting with mirrored borders gives exactly the standard's subband sizes at any picture size,
one-sample sides included, which PyWavelets' padded transforms do not.
"""

import numpy as np

from .layout import HH, HL, LH, LL

_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = 1.149604398860241

Subbands = dict[tuple[int, int], np.ndarray]  # by (level, orientation); level 1 is the finest


def analyse(samples: np.ndarray, levels: int) -> Subbands:
    bands = {}
    low = np.asarray(samples, np.float32)
    for level in range(1, levels + 1):
        top, bottom = _split(low)
        low, bands[level, HL] = (half.swapaxes(-1, -2) for half in _split(top.swapaxes(-1, -2)))
        bands[level, LH], bands[level, HH] = (half.swapaxes(-1, -2) for half in _split(bottom.swapaxes(-1, -2)))
    bands[levels, LL] = low.copy()
    return bands


def synthesise(bands: Subbands, levels: int) -> np.ndarray:
    low = bands[levels, LL]
    for level in range(levels, 0, -1):
        top, bottom = (
            _merge(left.swapaxes(-1, -2), right.swapaxes(-1, -2)).swapaxes(-1, -2)
            for left, right in ((low, bands[level, HL]), (bands[level, LH], bands[level, HH]))
        )
        low = _merge(top, bottom)
    return low


def _split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    even, odd = rows[..., 0::2, :].copy(), rows[..., 1::2, :].copy()
    if odd.size:
        for step, weight in enumerate(_LIFTS):
            _lift(even, odd, step, weight)
        even *= _GAIN
        odd /= _GAIN
    return even, odd


def _merge(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if not high.size:
        return np.concatenate([low, high], axis=-2) if high.shape[-2] else low
    even, odd = np.divide(low, _GAIN, order="C"), np.multiply(high, _GAIN, order="C")
    for step in reversed(range(len(_LIFTS))):
        _lift(even, odd, step, -_LIFTS[step])
    rows = np.empty((*low.shape[:-2], low.shape[-2] + high.shape[-2], low.shape[-1]), np.float32)
    rows[..., 0::2, :], rows[..., 1::2, :] = even, odd
    return rows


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
