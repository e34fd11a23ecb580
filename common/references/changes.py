"""Where a picture is not as its references are. The prediction is blank there, and the coder goes there first."""

from itertools import product

import numpy as np

from .recipe import pooled

_EMPHASIS = 1.3, 1.3, 1.6, 2.0  # by level, the finest first. The last is for all further levels.
_SMOOTHING_ROUNDS, _PIXELS_AT_ONCE = 6, 1 << 18


def emphasis(changes: np.ndarray, cell: int, level: int, size: tuple[int, int]) -> np.ndarray:
    """Further weights for that level's coefficients. Each lies at the start or the middle of its square."""
    if (reach := max(1, (1 << level) // cell)) > 1:
        changes = changes.copy()
        for lines in (changes, changes.T):
            lines[reach // 2 :] |= lines[: -(reach // 2)].copy()
    rows, columns = ((np.arange(count) << level) // cell // reach for count in size[::-1])
    weights = np.where(pooled(changes, reach), np.float32(_EMPHASIS[:level][-1]), np.float32(1))
    return weights[:, columns][rows]


def blot_out(planes: list[np.ndarray], changes: np.ndarray, cell: int) -> None:
    """Changed cells get a smooth blend of their surroundings, which fades out over half a cell."""
    if not changes.any():
        return
    padded, places = np.pad(changes, 1, "edge"), 2 * np.arange(cell) + 1 - cell
    touched = np.argwhere(np.any([np.roll(padded, by, (0, 1)) for by in product((-1, 0, 1), repeat=2)], 0)[1:-1, 1:-1])
    # The products are of whole numbers, so they are exact in any order.
    ramps = np.stack([np.maximum(-places, 0), 2 * cell - np.abs(places), np.maximum(places, 0)], 1).astype(float)
    fills, whole = [np.pad(_filled(_means(plane, cell), ~changes), 1, "edge") for plane in planes], 4 * cell * cell
    (height, width), count = planes[0].shape, max(1, _PIXELS_AT_ONCE // cell**2)
    for start in range(0, len(touched), count):
        top, left = touched[start : start + count].T[..., None, None]
        around = top + np.arange(3)[:, None], left + np.arange(3)
        ys, xs = top * cell + np.arange(cell)[:, None], left * cell + np.arange(cell)
        shares = np.minimum(2 * (ramps @ padded[around] @ ramps.T), whole)
        used = (ys < height) & (xs < width) & (shares > 0)
        at, shares = (ys * width + xs)[used], shares[used].astype(np.int64)
        for plane, fill in zip(planes, fills, strict=True):
            smooth, old = (ramps @ fill[around] @ ramps.T)[used].astype(np.int64) // whole, plane.take(at)
            plane.put(at, old + (smooth - old) * shares // whole)


def _sums(values: np.ndarray, side: int) -> np.ndarray:
    rows = np.zeros((-(-len(values) // side), values.shape[1]), np.int64)
    for at in range(side):
        rows[: len(values[at::side])] += values[at::side]
    return np.add.reduceat(rows, np.arange(0, values.shape[1], side), 1)


def _means(plane: np.ndarray, cell: int) -> np.ndarray:
    return _sums(plane, cell) // np.outer(*(np.diff(np.arange(0, side, cell), append=side) for side in plane.shape))


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What is not known is taken from a coarser copy, and then smoothed."""
    if known.all() or values.size == 1:
        return values * known
    counts, (y, x) = _sums(known, 2), np.nonzero(~known)
    coarse, values = _filled(_sums(values * known, 2) // np.maximum(counts, 1), counts > 0), values.copy()
    values[y, x] = coarse[y // 2, x // 2]
    (up, down), (left, right) = (np.clip([at - 1, at + 1], 0, n - 1) for at, n in zip((y, x), known.shape, strict=True))
    for _ in range(_SMOOTHING_ROUNDS):
        values[y, x] = (values[up, x] + values[down, x] + values[y, left] + values[y, right] + 2) // 4
    return values
