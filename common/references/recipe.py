"""How a prediction is made from its references, as it travels in a stream's head. docs/wire.md gives the format."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..entropy import Adaptive, Packer, Unpacker
from ..j2k.layout import Layout, ceil_div

GAIN_UNIT, LEAST_GAIN, MOST_GAIN = 16, -16, 47
SHIFT_UNIT, MOST_SHIFT = 8, 511
_MOST_TILES, _MOST_CELLS, _LEAST_TILE, _LEAST_CELL = 1024, 1 << 18, 32, 8
USUAL, COARSER, NONE, OWN = range(4)  # where a tile's gains come from
_MOST_OFFSET, _GROUP, _TILE_SIZES = 255, 4, 16

Part = tuple[bool, int]  # whether it is chroma, and its level


@dataclass
class Gains:
    """Of one level, in sixteenths for each reference. A tile's own are even."""

    usual: np.ndarray  # (references,)
    kinds: np.ndarray  # (rows, columns)
    tiles: np.ndarray  # (rows, columns, references)


@dataclass
class Recipe:
    tile: int  # pixels, at the finer levels
    cell: int  # pixels
    shifts: np.ndarray  # (references, 2): down and across, in eighths of a pixel
    lowest: np.ndarray  # (2, references): the gains of the lowest band, for luma and chroma
    offsets: np.ndarray  # (components,): what is added to each
    gains: dict[Part, Gains]
    changes: np.ndarray  # (rows, columns) of cells: where the picture is not as its references are

    def to_bytes(self, plain: Layout) -> bytes:
        _code(self, plain, Adaptive(packer := Packer()))
        return packer.to_bytes()

    @classmethod
    def parse(cls, data: bytes, plain: Layout, count: int) -> "Recipe":
        _code(recipe := cls.empty(plain, count), plain, Adaptive(Unpacker(data)))
        return recipe

    @classmethod
    def empty(cls, plain: Layout, count: int) -> "Recipe":
        sides = least_side(plain, _LEAST_TILE, _MOST_TILES), least_side(plain, _LEAST_CELL, _MOST_CELLS)
        shifts, lowest = np.zeros((count, 2), int), np.zeros((2, count), int)
        return cls(*sides, shifts, lowest, np.zeros(plain.components, int), {}, np.zeros((0, 0), bool))

    def tile_side(self, level: int) -> int:
        """In coefficients of that level."""
        return max(4, self.tile << (level > 3) >> level)

    def tile_grid(self, plain: Layout, level: int) -> tuple[int, int]:
        return grid_of(plain, self.tile_side(level) << level)

    def coarser(self, plain: Layout, is_chroma: bool, level: int, usual: np.ndarray) -> np.ndarray:
        """For each tile, the gains at its place one level up."""
        rows, columns = self.tile_grid(plain, level)
        if level == plain.levels:
            return np.broadcast_to(usual, (rows, columns, len(usual)))
        ratio = 2 * self.tile_side(level + 1) // self.tile_side(level)
        return self.gains[is_chroma, level + 1].tiles[np.ix_(np.arange(rows) // ratio, np.arange(columns) // ratio)]


def grid_of(plain: Layout, side: int) -> tuple[int, int]:
    return ceil_div(plain.height, side), ceil_div(plain.width, side)


def least_side(plain: Layout, side: int, most: float) -> int:
    """Doubled until there are no more than so many squares."""
    while np.prod(grid_of(plain, side)) > max(1, most):
        side *= 2
    return side


def levels_of(plain: Layout, is_chroma: bool) -> range:
    """The coarsest first. The finest chroma is not worth its time."""
    return range(plain.levels, is_chroma, -1)


def _code(recipe: Recipe, plain: Layout, model: Adaptive) -> None:
    """Writes it, or fills it in."""
    least, count = Recipe.empty(plain, 0).tile, len(recipe.shifts)
    recipe.tile = least << model.code("tile", _TILE_SIZES, (recipe.tile // least).bit_length() - 1)
    for name, numbers, most in (("shift", recipe.shifts, MOST_SHIFT), ("offset", recipe.offsets, _MOST_OFFSET)):
        numbers.flat[:] = [_number(model, name, each, most) for each in numbers.flat]
    for is_chroma in (False, True)[: plain.components]:
        usual = _code_gains(model, "usual", recipe.lowest[int(is_chroma)], np.zeros(count, int), 1)
        for level in levels_of(plain, is_chroma):
            grid = recipe.tile_grid(plain, level)
            blank = Gains(np.zeros(count, int), np.zeros(grid, int), np.zeros((*grid, count), int))
            gains = recipe.gains.setdefault((is_chroma, level), blank)
            usual = _code_gains(model, "usual", gains.usual, usual, 1)
            _code_tiles(model, is_chroma, gains, recipe.coarser(plain, is_chroma, level, usual))
    if not recipe.changes.size:
        recipe.changes = np.zeros(grid_of(plain, recipe.cell), bool)
    _code_changes(model, recipe.changes)


def _code_tiles(model: Adaptive, is_chroma: bool, gains: Gains, coarser: np.ndarray) -> None:
    gains.tiles[gains.kinds == USUAL] = gains.usual
    if not model.code(("any", is_chroma), 2, int(gains.kinds.any())):
        return
    before = USUAL
    for at in np.ndindex(gains.kinds.shape):
        gains.kinds[at] = before = model.code(("kind", is_chroma, before == USUAL), 4, int(gains.kinds[at]))
        if before == OWN:
            _code_gains(model, "own", gains.tiles[at], np.zeros(len(gains.usual), int), 2)
        elif before != USUAL:
            gains.tiles[at] = coarser[at] * (before == COARSER)


def _code_gains(model: Adaptive, name: str, gains: np.ndarray, guess: np.ndarray, step: int) -> np.ndarray:
    for at in range(len(gains)):
        context = name, name == "own" and (at, min(2, int(np.count_nonzero(gains[:at]))))
        if model.code(context, 2, int(gains[at] != guess[at])):
            change = _number(model, name, (gains[at] - guess[at]) // step, MOST_GAIN - LEAST_GAIN) * step
            gains[at] = min(max(guess[at] + change, LEAST_GAIN), MOST_GAIN)
        else:
            gains[at] = guess[at]
    return gains


def _number(model: Adaptive, name: str, value: int, most: int) -> int:
    """Its count of bits, its sign, and the bits after the first."""
    size = abs(int(value))
    if not (length := model.code((name, "length"), most.bit_length() + 1, size.bit_length())):
        return 0
    is_negative, number = model.code((name, "sign"), 2, int(value < 0)), 1
    for bit in reversed(range(length - 1)):
        number = number << 1 | model.code((name, length, bit), 2, size >> bit & 1)
    return -number if is_negative else number


def _code_changes(model: Adaptive, cells: np.ndarray, depth: int = 0) -> None:
    """First which groups of cells have any, in the same way."""
    rows, columns = cells.shape
    groups = np.ones((ceil_div(rows, _GROUP), ceil_div(columns, _GROUP)), bool)
    if groups.size > _GROUP**2:
        _code_changes(model, groups := pooled(cells, _GROUP), depth + 1)
    lines = cells.tolist()
    for top, left in (np.argwhere(groups) * _GROUP).tolist():
        is_found = False
        for row, column in product(range(top, min(rows, top + _GROUP)), range(left, min(columns, left + _GROUP))):
            near = (row and lines[row - 1][column]) + (column and lines[row][column - 1])
            lines[row][column] = is_set = model.code((depth, near, is_found), 2, lines[row][column])
            is_found |= bool(is_set)
    cells[:] = lines


def pooled(cells: np.ndarray, side: int) -> np.ndarray:
    """Whether each square of them has any that is set."""
    rows, columns = (np.arange(0, count, side) for count in cells.shape)
    return np.logical_or.reduceat(np.logical_or.reduceat(cells, rows), columns, 1)
