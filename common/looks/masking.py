"""The masking map: texture hides errors, and smooth areas show them.

It is a grid over the picture, of log2 of the weight for each cell.
"""

import math
from itertools import accumulate, product

import numpy as np
from PIL import Image

from ..entropy import Packer, Unpacker

_STRENGTH, _FLAT_VARIANCE = 0.27, 45.0
_BLOCK, _LEAST_CELL = 4, 32  # pixels
_STEP, _MOST_STEPS = 0.25, 7
_STICKINESS = 0.7  # steps by which a cell may be wrong, to be the same as its neighbours
# How often a cell lies so many half steps from the mean of its left and upper neighbours.
_COUNTS = (900, 420, 170, 70, 30, 12, 5, 2, *[1] * 4 * _MOST_STEPS)
_VALUES = range(-_MOST_STEPS, _MOST_STEPS + 1)
_STARTS = {
    twice: [0, *accumulate(_COUNTS[abs(2 * value - twice)] for value in _VALUES)]
    for twice in range(-2 * _MOST_STEPS, 2 * _MOST_STEPS + 1)
}


def grid_for(width: int, height: int, most_cells: int) -> tuple[int, int]:
    """Columns and rows."""
    cell = max(_LEAST_CELL, math.sqrt(width * height / most_cells))
    columns = min(max(1, round(width / cell)), most_cells)
    return columns, min(max(1, round(height / cell)), most_cells // columns)


def measure(luma: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    mean, square = (_blurred(np.asarray(Image.fromarray(each).reduce(_BLOCK))) for each in (luma, luma * luma))
    masked = -_STRENGTH * np.log2(np.maximum(square - mean * mean, 0) + _FLAT_VARIANCE)
    cells = np.asarray(Image.fromarray(masked).resize(grid, Image.Resampling.BOX))
    return cells - cells.mean()


def stretched(masking: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(Image.fromarray(masking).resize(size, Image.Resampling.BICUBIC))


def pack(masking: np.ndarray) -> bytes:
    wanted, steps, packer = (masking / _STEP).tolist(), dict[tuple[int, int], int](), Packer()
    for row, column in np.ndindex(masking.shape):
        twice, exact = _neighbours(steps, row, column), wanted[row][column]
        usual = min(twice // 2, -(-twice // 2), key=lambda value: abs(value - exact))
        value = usual if abs(usual - exact) < _STICKINESS else min(max(round(exact), -_MOST_STEPS), _MOST_STEPS)
        steps[row, column] = packer.code(_STARTS[twice], value + _MOST_STEPS) - _MOST_STEPS
    return packer.to_bytes()


def unpack(data: bytes, grid: tuple[int, int]) -> np.ndarray:
    unpacker, steps = Unpacker(data), dict[tuple[int, int], int]()
    for row, column in product(range(grid[1]), range(grid[0])):
        steps[row, column] = unpacker.code(_STARTS[_neighbours(steps, row, column)]) - _MOST_STEPS
    return _STEP * np.array(list(steps.values()), np.float32).reshape(grid[::-1])


def _neighbours(steps: dict[tuple[int, int], int], row: int, column: int) -> int:
    """Twice their mean."""
    left = steps.get((row, column - 1), steps.get((row - 1, column), 0))
    return left + steps.get((row - 1, column), left)


def _blurred(blocks: np.ndarray) -> np.ndarray:
    blocks = np.pad(blocks, 3, "edge")
    for _ in range(6):
        blocks = blocks[1:] + blocks[:-1]
        blocks = (blocks[:, 1:] + blocks[:, :-1]) / 4
    return blocks
