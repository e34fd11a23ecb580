"""Motion to half a pixel, within one description."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .geometry import Planes, join_blocks

_STEPS = (8, 4, 2, 1, 1)  # in half pixels
MAX_VECTOR = sum(_STEPS)
_AROUND = np.array([(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across])
_STILL_BIAS, _LENGTH_COST = 100, 4  # in absolute differences: no vector is free to send


class Reference:
    def __init__(self, planes: Planes) -> None:
        self._windows = [_windows(plane, side) for plane, side in zip(planes, (16, 8, 8), strict=True)]
        self._corners = np.indices((planes[0].shape[0] // 16, planes[0].shape[1] // 16)).reshape(2, -1).T

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        """As blocks. Colour moves half as far, rounded to a half pixel."""
        halved = np.sign(vectors) * (np.abs(vectors) >> 1 | np.abs(vectors) & 1)
        return join_blocks(self._at(0, vectors), self._at(1, halved), self._at(2, halved))

    def search(self, luma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For 16×16 tiles, the vectors and what difference they leave, by ever smaller steps."""
        luma, vectors = luma.round().astype(np.int16), np.zeros((len(luma), 2), np.int64)

        def cost(trial: np.ndarray) -> np.ndarray:
            return np.abs(luma - self._at(0, trial)).sum(axis=(1, 2)) + _LENGTH_COST * np.abs(trial).sum(axis=1)

        best = cost(vectors) - _STILL_BIAS
        for step in _STEPS:
            for trial in vectors + step * _AROUND[:, None]:
                better = (costs := cost(trial)) < best
                best[better], vectors[better] = costs[better], trial[better]
        return vectors, best

    def _at(self, plane: int, vectors: np.ndarray) -> np.ndarray:
        down, across = ((16 if plane else 32) * self._corners + MAX_VECTOR + vectors).T
        return self._windows[plane][down & 1, across & 1, down >> 1, across >> 1]


def _windows(plane: np.ndarray, side: int) -> np.ndarray:
    """Every tile, at each of the four half-pixel offsets."""
    a = np.pad(plane.astype(np.int16), (MAX_VECTOR // 2, MAX_VECTOR // 2 + 1), "edge")
    here, right, below, both = a[:-1, :-1], a[:-1, 1:], a[1:, :-1], a[1:, 1:]
    offsets = [[here, (here + right + 1) >> 1], [(here + below + 1) >> 1, (here + right + below + both + 2) >> 2]]
    return sliding_window_view(np.array(offsets), (side, side), axis=(2, 3))
