"""Frames as Y, Cb and Cr planes; their interleaved descriptions; and those as macroblocks of six 8×8 blocks."""

from typing import NamedTuple

import numpy as np
from PIL import Image

Planes = list[np.ndarray]

STRIDES = {1: (1, 1), 2: (1, 2), 4: (2, 2)}  # down and across, by the number of descriptions
_ALIGNMENT = 32  # every description is then whole macroblocks, so their number can change between frames


class Geometry(NamedTuple):
    width: int
    height: int
    descriptions: int

    @property
    def padded(self) -> tuple[int, int]:
        """Rows and columns."""
        return -(-self.height // _ALIGNMENT) * _ALIGNMENT, -(-self.width // _ALIGNMENT) * _ALIGNMENT

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns of macroblocks in one description."""
        (rows, columns), (down, across) = self.padded, STRIDES[self.descriptions]
        return rows // down // 16, columns // across // 16

    @property
    def macroblocks(self) -> int:
        return self.grid[0] * self.grid[1]

    def phase(self, description: int) -> tuple[slice, slice]:
        """Its pixels. Descriptions that follow each other differ across."""
        down, across = STRIDES[self.descriptions]
        return slice(description // across, None, down), slice(description % across, None, across)

    def grey(self) -> Planes:
        rows, columns = self.padded
        return [np.full((rows // step, columns // step), 128, np.uint8) for step in (1, 2, 2)]


def to_planes(image: Image.Image) -> Planes:
    rows, columns = Geometry(*image.size, 1).padded
    margins = (0, rows - image.height), (0, columns - image.width), (0, 0)
    bands = Image.fromarray(np.pad(np.asarray(image), margins, "edge")).convert("YCbCr").split()
    return [np.asarray(band.reduce(step)) for band, step in zip(bands, (1, 2, 2), strict=True)]


def to_image(planes: Planes, size: tuple[int, int]) -> Image.Image:
    bands = [Image.fromarray(plane).resize(planes[0].shape[::-1], Image.Resampling.BILINEAR) for plane in planes]
    return Image.merge("YCbCr", bands).crop((0, 0, *size)).convert("RGB")


def tiles(plane: np.ndarray, side: int) -> np.ndarray:
    return plane.reshape(-1, side, plane.shape[1] // side, side).swapaxes(1, 2).reshape(-1, side, side)


def join_blocks(luma: np.ndarray, blue: np.ndarray, red: np.ndarray) -> np.ndarray:
    """Macroblocks × 6 × 8 × 8, from 16×16 and 8×8 tiles."""
    quarters = luma.reshape(-1, 2, 8, 2, 8).swapaxes(2, 3).reshape(-1, 4, 8, 8)
    return np.concatenate([quarters, blue[:, None], red[:, None]], axis=1)


def to_blocks(planes: Planes) -> np.ndarray:
    return join_blocks(tiles(planes[0], 16), tiles(planes[1], 8), tiles(planes[2], 8))


def from_blocks(blocks: np.ndarray, grid: tuple[int, int]) -> Planes:
    luma = blocks[:, :4].reshape(-1, 2, 2, 8, 8).swapaxes(2, 3).reshape(-1, 16, 16)
    return [
        each.reshape(*grid, side, side).swapaxes(1, 2).reshape(grid[0] * side, -1)
        for each, side in ((luma, 16), (blocks[:, 4], 8), (blocks[:, 5], 8))
    ]
