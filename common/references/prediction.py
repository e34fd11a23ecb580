"""From references and a recipe to the prediction, which both ends must make alike.

So it uses only integers, and single additions and multiplications, which every processor rounds in the same way.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..j2k.layout import HH, HL, LH, LL, Layout
from ..j2k.wavelet import Subbands, analyse, synthesise
from ..looks.weighting import WAVELET
from ..pictures.planes import Channels, plane_of
from .changes import blot_out, emphasis
from .header import Prediction
from .recipe import GAIN_UNIT, Recipe, levels_of
from .reference import MissingReference
from .shift import shifted

DETAILS = HL, LH, HH
PLANE_UNIT = 8  # a prediction's planes are whole numbers, in eighths of a level


class Predicted(NamedTuple):
    recipe: Recipe
    planes: list[np.ndarray]

    def emphasis(self, level: int, size: tuple[int, int]) -> np.ndarray:
        return emphasis(self.recipe.changes, self.recipe.cell, level, size)

    def taken_from(self, plane: np.ndarray, component: int) -> np.ndarray:
        return np.subtract(plane, self.planes[component] * np.float32(1 / PLANE_UNIT), out=plane)

    def add_to(self, planes: list[np.ndarray]) -> None:
        for plane, own in zip(planes, self.planes, strict=True):
            plane += own * np.float32(1 / PLANE_UNIT)


Predictor = Callable[[Prediction, Layout], Predicted]


def unpredicted(prediction: Prediction, plain: Layout) -> Predicted:
    """For whoever holds no references."""
    raise MissingReference


def bands_of(image: Channels, component: int, plain: Layout, shift: Sequence[int] = (0, 0)) -> Subbands:
    plane = shifted(plane_of(image, component), np.array(shift))
    return analyse(plane, plain.levels, WAVELET, skips_finest=component > 0)


def predicted_bands(references: Iterable[Subbands], component: int, plain: Layout, recipe: Recipe) -> Subbands:
    """One reference at a time, so that only one need be in memory."""
    total, is_chroma = Subbands(), component > 0
    for at, bands in enumerate(references):
        terms = {(plain.levels, LL): np.float32(recipe.lowest[int(is_chroma), at] / GAIN_UNIT)}
        for level in levels_of(plain, is_chroma):
            tiles, side = recipe.gains[is_chroma, level].tiles[..., at], recipe.tile_side(level)
            if tiles.any() or not at:
                height, width = bands[level, HL].shape[0], bands[level, LH].shape[1]
                gains = (tiles / GAIN_UNIT).astype(np.float32)[:, np.arange(width) // side][np.arange(height) // side]
                terms |= {(level, k): gains[: len(bands[level, k]), : bands[level, k].shape[1]] for k in DETAILS}
        for key, gain in terms.items():
            if at:
                total[key] += bands[key] * gain
            else:
                total[key] = bands[key] * gain
    total[plain.levels, LL] += np.float32(recipe.offsets[component] << plain.levels)
    return total


def plane_from(bands: Subbands, plain: Layout) -> np.ndarray:
    """It uses up `bands`."""
    (high, low), (wide, narrow) = (((side + 1) // 2, side // 2) for side in (plain.height, plain.width))
    for kind, shape in zip(DETAILS, ((high, narrow), (low, wide), (low, narrow)), strict=True):
        if (1, kind) not in bands:
            bands[1, kind] = np.zeros(shape, np.float32)
    plane = synthesise(bands, plain.levels, WAVELET, uses_up=True)
    plane *= PLANE_UNIT
    return np.rint(plane, out=plane).clip(-128 * PLANE_UNIT, 127 * PLANE_UNIT, out=plane).astype(np.int16)


def predict(references: Sequence[Channels], plain: Layout, recipe: Recipe) -> list[np.ndarray]:
    planes = []
    for component in range(plain.components):
        each = (bands_of(image, component, plain, by) for image, by in zip(references, recipe.shifts, strict=True))
        planes.append(plane_from(predicted_bands(each, component, plain, recipe), plain))
    blot_out(planes, recipe.changes, recipe.cell)
    return planes


def checksum(planes: Sequence[np.ndarray]) -> int:
    total = 0
    for plane in planes:
        total = zlib.crc32(np.ascontiguousarray(plane, "<i2").data, total)
    return total
