"""The DCT, ORB-DCT, and the averaging that ORB-DCT is optimised for (thesis, 4.3).

ORB-DCT picks the coefficients whose inverse DCT, once the missing pixels are averaged in, is nearest the
original. The inverse DCT is orthonormal, so that is the plain DCT of the least-squares samples, for intra
and inter blocks alike. The thesis solves for each 8×16 block alone. Here it is solved for whole lines, as the
receiver averages across the edges of blocks.

Those samples assume that the other description is lost, and are wrong when it arrives. By default the error of each
case is weighed by how likely it is.
"""

from functools import lru_cache

import numpy as np

from .geometry import STRIDES, Geometry

_LASTING_FRAMES, _STEPS = 4, 16
_K = np.arange(8)
DCT = np.cos(np.outer(_K, 2 * _K + 1) * np.pi / 16) * np.where(_K, 0.5, 8**-0.5)[:, None]


def forward(blocks: np.ndarray) -> np.ndarray:
    return DCT @ blocks @ DCT.T


def inverse(coefficients: np.ndarray) -> np.ndarray:
    return DCT.T @ coefficients @ DCT


def averaging(length: int, phase: int) -> np.ndarray:
    """The matrix that makes a line of `length` from its every second pixel. At an end it repeats one."""
    matrix, places = np.zeros((length, length // 2)), np.arange(length)
    for side in (0, 1):
        np.add.at(matrix, (places, ((places - phase + side) // 2).clip(0, length // 2 - 1)), 0.5)
    return matrix


def share_alone(loss: float) -> float:
    """Of the time that a description is shown without its neighbour, if a packet that follows one is lost so often.

    It is in sixteenths, so that it does not waver. A loss is predicted on into the frames that follow.
    """
    return round(_STEPS * (1 - (1 - loss) ** _LASTING_FRAMES)) / _STEPS


@lru_cache(maxsize=32)
def _least_squares(length: int, phase: int, alone: float) -> np.ndarray:
    matrix, own = averaging(length, phase), np.eye(length)[phase::2]
    normal = alone * matrix.T @ matrix + (1 - alone) * np.eye(length // 2)
    return np.linalg.solve(normal, alone * matrix.T + (1 - alone) * own).astype(np.float32)


def description_of(plane: np.ndarray, geometry: Geometry, description: int, alone: float) -> np.ndarray:
    """The samples to code. With `alone` at 0 they are the plain DCT's, and at 1 ORB-DCT's."""
    down, across = geometry.phase(description)
    if not alone or geometry.descriptions == 1:
        return plane[down, across].astype(np.float32)
    samples = plane.astype(np.float32) @ _least_squares(plane.shape[1], across.start, alone).T
    return (_least_squares(plane.shape[0], down.start, alone) @ samples if down.step == 2 else samples).clip(0, 255)


def error_weights(descriptions: int) -> np.ndarray:
    """For each coefficient, what its error costs in a picture that is averaged from this description alone."""
    spread = np.square(averaging(48, 0)[:, 8:16] @ DCT.T).sum(axis=0) / 2
    return np.outer(*(spread if stride == 2 else np.ones(8) for stride in STRIDES[descriptions]))


def fill_in(plane: np.ndarray, known: np.ndarray, descriptions: int) -> np.ndarray:
    """Averages each missing pixel from its neighbours: those above and below first, then those beside it.

    What has no known neighbour keeps its value.
    """
    values, known = plane.astype(np.float32), known.copy()
    for axis in (axis for axis, stride in enumerate(STRIDES[descriptions]) if stride == 2):
        lines, have = np.moveaxis(values, axis, 0), np.moveaxis(known, axis, 0)
        total, count = np.zeros_like(lines), np.zeros_like(lines)
        for here, there in ((slice(1, None), slice(None, -1)), (slice(None, -1), slice(1, None))):
            total[here] += lines[there] * have[there]
            count[here] += have[there]
        filled = ~have & (count > 0)
        lines[filled] = total[filled] / count[filled]
        have |= filled
    return values.round().astype(plane.dtype)
