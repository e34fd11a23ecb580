"""Finding the cells in which a prediction would show what has left the scene, or hide what has come."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from .prediction import PLANE_UNIT

_BLUR_CELLS, _LIGHT_CELLS, _AROUND_CELLS = 3, 16, 4
# Each is a multiple of the error that a blur would have.
_HARMFUL, _MARGIN, _UNHELPFUL, _NO_BETTER = 1.2, 0.2, 0.4, 0.9
_SURPRISE, _SURPRISE_SHARE, _SURPRISE_GROWTH = 5, 0.3, 0.5  # the first is times the error around it
_GROWTH, _GROWTH_ROUNDS = 0.4, 2
_BYTES_PER_EDGE, _MOST_EDGES = 11, 8000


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
    excess = np.max([(errors.predicted - _NO_BETTER * errors.blurred) / floor for errors in kinds], axis=0)
    most_edges = min(budget / _BYTES_PER_EDGE, _MOST_EDGES)
    # Each has a share of its own, or rippling water would crowd out an animal.
    harm, surprise = (np.max([score(errors, floor) for errors in kinds], axis=0) for score in (_harm, _surprise))
    harmed = _worst(harm, excess, (1 - _SURPRISE_SHARE) * most_edges)
    return harmed | _worst(surprise * ~harmed, surprise * _GROWTH / _SURPRISE_GROWTH, _SURPRISE_SHARE * most_edges)


def _harm(errors: Errors, floor: np.ndarray) -> np.ndarray:
    """Over 1 where the prediction is worse than a blur."""
    return (errors.predicted - _HARMFUL * errors.blurred) / (_MARGIN * errors.blurred + floor)


def _surprise(errors: Errors, floor: np.ndarray) -> np.ndarray:
    """Over 1 where it fails, among cells where it serves."""
    predicted, blurred = errors
    return predicted / (_SURPRISE * (_typical(predicted, _AROUND_CELLS) + floor)) * (predicted > _UNHELPFUL * blurred)


def _worst(score: np.ndarray, excess: np.ndarray, most_edges: float) -> np.ndarray:
    least = 1.0
    while True:
        found = score > least
        for _ in range(_GROWTH_ROUNDS):  # or what is left of a thing would colour its blot
            found |= _grown(found) & (excess > _GROWTH * least)
        if sum(np.count_nonzero(np.diff(found, axis=axis)) for axis in (0, 1)) <= most_edges:
            return found
        least *= 1.25


def _grown(cells: np.ndarray) -> np.ndarray:
    cells = cells.copy()
    for lines in (cells, cells.T):
        lines[1:] |= lines[:-1].copy()
        lines[:-1] |= lines[1:].copy()
    return cells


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
