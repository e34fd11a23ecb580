"""Finding the cells in which a prediction would show what has left the scene, or hide what has come."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from .prediction import PLANE_UNIT

_BLUR_CELLS, _LIGHT_CELLS, _AROUND_CELLS = 3, 16, 8
# Each is a multiple of the error that a blur would have.
_HARMFUL, _MARGIN, _UNHELPFUL, _NO_BETTER = 1.2, 0.2, 0.4, 0.9
_SURPRISE = 5  # times the error around it
_GROWTH, _GROWTH_ROUNDS = 0.4, 2
_BYTES_PER_EDGE, _MOST_EDGES = 12, 8000


class Errors(NamedTuple):
    """For each cell, the squared error of the prediction, and that of a blur of the picture itself."""

    predicted: np.ndarray
    blurred: np.ndarray

    @classmethod
    def of(cls, plane: np.ndarray, predicted: np.ndarray, cell: int) -> "Errors":
        """It spoils `plane`."""
        mean, variance = _moments(plane, cell)
        blurred = variance + np.square(mean - _blur(mean, _BLUR_CELLS))
        plane -= predicted * np.float32(1 / PLANE_UNIT)
        mean, variance = _moments(plane, cell)
        return cls(variance + np.square(mean - _typical(mean, _LIGHT_CELLS)), blurred)  # the first bytes set the light


def changed_cells(components: list[Errors], floor: np.ndarray, budget: int) -> np.ndarray:
    """`floor` is about the error that the coder will leave. Colour is judged apart too, or texture would hide it."""
    kinds = [Errors(*np.sum(each, axis=0)) for each in (components, components[1:]) if each]
    score, least = np.max([_score(errors, floor) for errors in kinds], axis=0), 1.0
    excess = np.max([(errors.predicted - _NO_BETTER * errors.blurred) / floor for errors in kinds], axis=0)
    while True:
        found = score > least
        for _ in range(_GROWTH_ROUNDS):  # or what is left of a thing would colour its blot
            found |= (_blur(found.astype(np.float32), 1) > 0) & (excess > _GROWTH * least)
        edges = sum(np.count_nonzero(np.diff(found, axis=axis)) for axis in (0, 1))
        if edges <= min(budget / _BYTES_PER_EDGE, _MOST_EDGES):
            return found
        least *= 1.25


def _score(errors: Errors, floor: np.ndarray) -> np.ndarray:
    """Over 1 where the prediction is worse than a blur, or fails among cells where it serves."""
    predicted, blurred = errors
    harm = (predicted - _HARMFUL * blurred) / (_MARGIN * blurred + floor)
    surprise = predicted / (_SURPRISE * (_typical(predicted, _AROUND_CELLS) + floor))
    return np.maximum(harm, surprise * (predicted > _UNHELPFUL * blurred))


def _moments(plane: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    mean, square = (np.asarray(Image.fromarray(each).reduce(cell)) for each in (plane, plane * plane))
    return mean, np.maximum(square - mean * mean, 0)


def _blur(cells: np.ndarray, reach: int) -> np.ndarray:
    cells = np.pad(cells, reach, "edge")
    for _ in range(2 * reach):
        cells = cells[1:] + cells[:-1]
        cells = (cells[:, 1:] + cells[:, :-1]) / 4
    return cells


def _typical(cells: np.ndarray, side: int) -> np.ndarray:
    """A smooth map of the medians over squares three times that wide."""
    (height, width), step = cells.shape, side // 4
    padded = np.pad(cells, [(side, side + -count % side) for count in cells.shape], "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded[::step, ::step], (12, 12))[::4, ::4]
    medians = Image.fromarray(np.median(windows, axis=(2, 3)).astype(np.float32))
    stretched = medians.resize((medians.width * side, medians.height * side), Image.Resampling.BILINEAR)
    return np.asarray(stretched)[:height, :width]
