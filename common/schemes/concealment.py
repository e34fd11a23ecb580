"""Estimating lost subband coefficients from their neighbours (Hemami and Gray)."""

import numpy as np

from ..j2k.layout import HL, LH, LL
from ..j2k.wavelet import Subbands

_WARP = 0.25
_LARGE_SHARE = 0.5  # of the window's greatest: the paper raises its threshold until a pattern shows


def fill_holes(band: np.ndarray, known: np.ndarray, fallback: float) -> np.ndarray:
    """Holes of any size in one plane, filled smoothly from ever coarser means of what is known."""
    if known.all() or not known.any():
        return np.where(known, band, np.float32(fallback))
    height, width = band.shape
    pad = ((0, height % 2), (0, width % 2))
    shape = (-(-height // 2), 2, -(-width // 2), 2)
    weights = np.pad(known, pad).reshape(shape).sum(axis=(1, 3))
    sums = np.pad(band * known, pad).reshape(shape).sum(axis=(1, 3))
    coarse = fill_holes((sums / np.maximum(weights, 1)).astype(np.float32), weights > 0, fallback)
    filled = np.where(known, band, coarse.repeat(2, 0).repeat(2, 1)[:height, :width])
    for _ in range(4):
        edged = np.pad(filled, 1, "edge")
        filled = np.where(known, band, (edged[:-2, 1:-1] + edged[2:, 1:-1] + edged[1:-1, :-2] + edged[1:-1, 2:]) / 4)
    return filled


def conceal(bands: Subbands, known: dict[tuple[int, int], np.ndarray], step: float, warp: bool) -> None:
    """In place, on bands of (component, row, column) whose lost coefficients are zero.

    `step` is what counts as a large detail coefficient at one level of decomposition.
    """
    for (level, orientation), band in bands.items():
        if orientation in (HL, LH) and band.size:
            along = band.swapaxes(1, 2) if orientation == LH else band  # rows follow the low-pass direction
            edged = np.pad(along, ((0, 0), (1, 1), (0, 0)))
            estimate = (edged[:, :-2] + edged[:, 2:]) / 2
            lost = ~known[level, orientation]
            band[lost] = (estimate.swapaxes(1, 2) if orientation == LH else estimate)[lost]
    level = max(level for level, _ in bands)
    for component, plane in enumerate(bands[level, LL]):
        present = known[level, LL][component]
        plane[...] = fill_holes(plane, present, 0.0)
        if level and not present.all():
            details = bands[level, HL][component], bands[level, LH][component]
            _interpolate_low(plane, present, details, step * 2 ** (level - 1) if warp else np.inf)


def _interpolate_low(plane: np.ndarray, known: np.ndarray, details: tuple[np.ndarray, ...], large: float) -> None:
    """Cubics through each lost coefficient's row and column, read off where the edges say."""
    rows, columns = np.nonzero(~known)
    around = np.arange(-2, 3)
    edged = np.pad(plane, 2, "edge")
    across, busy_across = _warped_cubic(
        edged[rows[:, None] + 2, columns[:, None] + 2 + around], _windows(details[0], rows, columns), large
    )
    down, busy_down = _warped_cubic(
        edged[rows[:, None] + 2 + around, columns[:, None] + 2], _windows(details[1].T, columns, rows), large
    )
    # Where one direction has more detail than an edge explains, the other is trusted.
    weight = 0.5 + 0.25 * (busy_down.astype(float) - busy_across)
    plane[rows, columns] = weight * across + (1 - weight) * down


def _windows(detail: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The four detail coefficients around each position: detail i lies between low i and i + 1."""
    return np.abs(np.pad(detail, ((0, 1), (2, 3)))[rows[:, None], columns[:, None] + np.arange(4)])


def _warped_cubic(values: np.ndarray, window: np.ndarray, large: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimate from five values whose middle is lost, and whether the window is too busy to class."""
    is_large = window > np.maximum(large, _LARGE_SHARE * window.max(axis=1, keepdims=True))
    busy = is_large.sum(axis=1) > 2
    # An edge just before the coefficient puts it on the far side's level, and the reverse.
    t = 0.5 + _WARP * ~busy * (is_large[:, 1].astype(float) - is_large[:, 2])
    before, start, _, end, after = values.T
    slope_in, slope_out = start - before, after - end
    blend = t * t * (3 - 2 * t)
    return start + blend * (end - start) + t * (1 - t) * ((1 - t) * slope_in - t * slope_out), busy
