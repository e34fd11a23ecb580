"""The description of a picture's weights, which travels in its stream, and which pictures are given any."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from ..binary import Cursor, varint
from ..errors import FormatError, VersionError

VERSION, MOST_PRECISION = 1, 2
WEIGHTED_MODES, LEAST_SIDE = ("L", "RGB"), 64
MAP_OFFSET = 200  # in the body, behind the first preview, which needs no map
_MOST_CELLS, _MOST_MAP_BYTES = 4096, 8192
# A cell costs about a fifth of a byte.
_LEAST_BUDGET_FOR_MAP, _BYTES_PER_CELL, _USUAL_CELLS, _BYTES_PER_FURTHER_CELL = 1500, 10, 400, 100
_MOST_BITS_PER_PIXEL = 4  # beyond that no error shows, and the rounding of weighted samples would
_SAMPLED_ROWS, _FLAT_RUN, _DRAWN_SHARE = 48, 8, 0.5


class Weights(NamedTuple):
    turns: bytes  # three angles, which turn the colours so that one component holds most of the detail
    grid: tuple[int, int] = (0, 0)  # of the masking map
    map_bytes: int = 0
    precision: int = 0  # the bits of each coefficient that follow the point

    def to_bytes(self) -> bytes:
        grid = self.grid if self.map_bytes else ()
        return varint(VERSION, self.precision) + self.turns + varint(self.map_bytes, *grid)

    @classmethod
    def read(cls, cursor: Cursor) -> "Weights":
        if (version := cursor.varint()) != VERSION:
            raise VersionError(f"the picture has weights of version {version}, and this release reads {VERSION}")
        precision, turns, map_bytes = cursor.varint(), cursor.take(3), cursor.varint()
        grid = (cursor.varint(), cursor.varint()) if map_bytes else (0, 0)
        fits = not map_bytes or (0 < grid[0] * grid[1] <= _MOST_CELLS and map_bytes <= _MOST_MAP_BYTES)
        if not fits or precision > MOST_PRECISION:
            raise FormatError("impossible weights")
        return cls(turns, grid, map_bytes, precision)


def gains_by_weights(image: Image.Image, budget: int) -> bool:
    if image.mode not in WEIGHTED_MODES or min(image.size) < LEAST_SIDE:
        return False
    return 8 * budget <= _MOST_BITS_PER_PIXEL * image.width * image.height and not _is_drawn(image)


def cells_for(budget: int) -> int:
    """How many a masking map is worth."""
    if budget <= _LEAST_BUDGET_FOR_MAP:
        return 0
    return min(budget // _BYTES_PER_CELL, max(_USUAL_CELLS, budget // _BYTES_PER_FURTHER_CELL), _MOST_CELLS)


def _is_drawn(image: Image.Image) -> bool:
    """Text and diagrams have long runs of one exact colour. Their edges hide nothing."""
    rows = image.resize((image.width, min(image.height, _SAMPLED_ROWS)), Image.Resampling.NEAREST)
    pixels = np.atleast_3d(np.asarray(rows))[:, : image.width // _FLAT_RUN * _FLAT_RUN]
    runs = pixels.reshape(-1, _FLAT_RUN, pixels.shape[2])
    return bool((runs == runs[:, :1]).all(axis=(1, 2)).mean() > _DRAWN_SHARE)
