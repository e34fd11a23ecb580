"""The sender's side of a prediction: which shifts and gains, where not to predict, and what it would save."""

from collections.abc import Sequence

import numpy as np

from ..j2k.layout import HL, LH, LL, Layout
from ..j2k.wavelet import Subbands
from ..looks.carrier import least_coded
from ..looks.weighting import at_level, detail_weight, lowest_weight
from ..pictures.planes import Channels, plane_of
from .changes import blot_out
from .fitting import fit
from .ghosts import Errors, changed_cells
from .prediction import Predicted, bands_of, plane_from, predicted_bands
from .recipe import Recipe, grid_of, least_side
from .shift import ShiftFinder

_BYTES_PER_TILE, _LUMA_SHARE, _RESIDUAL_STEP, _LEAST_STEP = 90, 0.88, 0.75, 1.0
_MOST_SAMPLES, _CELL_LEVEL = 1 << 14, 3
_KNEE = 0.5  # of the least that is coded: a coefficient costs as its square below, and as its logarithm above


def plan(
    image: Channels, references: Sequence[Channels], plain: Layout, masking_map: np.ndarray | None, budget: int
) -> tuple[Predicted, float]:
    """With about how many bytes it saves, before its own."""
    recipe, finder = Recipe.empty(plain, len(references)), ShiftFinder(image[green := len(image) // 2])
    recipe.tile = least_side(plain, recipe.tile, budget / _BYTES_PER_TILE)
    recipe.shifts[:] = [finder.find(each[green]) for each in references]
    planes, errors, step, saved = [], [], 0.0, 0.0
    for components in ((0,), (1, 2))[: plain.components]:
        shifted = zip((*references, image), (*recipe.shifts, (0, 0)), strict=True)
        pictures = [[bands_of(each, at, plain, by) for at in components] for each, by in shifted]
        weights = _weights(pictures[-1][0], masking_map, is_chroma := components[0] > 0)
        step = step or _step(pictures[-1][0], weights, budget)
        fit(pictures, {level: each / (_RESIDUAL_STEP * step) for level, each in weights.items()}, plain, recipe)
        for component in components:
            bands = predicted_bands((each.pop(0) for each in pictures[:-1]), component, plain, recipe)
            saved += _saved_bytes(pictures[-1].pop(0), bands, weights, is_chroma, step)
            planes.append(plane_from(bands, plain))
            errors.append(Errors.of(plane_of(image, component), planes[-1], recipe.cell))
    weight = detail_weight(_CELL_LEVEL, False, at_level(masking_map, grid_of(plain, recipe.cell)[::-1]))
    recipe.changes = changed_cells(errors, np.square(step / weight / (1 << _CELL_LEVEL)), budget)
    blot_out(planes, recipe.changes, recipe.cell)
    return Predicted(recipe, planes), saved


def _weights(bands: Subbands, masking_map: np.ndarray | None, is_chroma: bool) -> dict[int, np.ndarray]:
    sizes = {level: (bands[level, LH].shape[1], len(bands[level, HL])) for level, _ in bands}
    return {level: detail_weight(level, is_chroma, at_level(masking_map, size)) for level, size in sizes.items()}


def _sampled(band: np.ndarray, key: tuple[int, int], weights: dict[int, np.ndarray], stride: int) -> np.ndarray:
    weight = weights[key[0]][: len(band) : stride, : band.shape[1] : stride]
    return band[::stride, ::stride] * (lowest_weight(False) if key[1] == LL else weight)


def _step(luma: Subbands, weights: dict[int, np.ndarray], budget: int) -> float:
    """The least coefficient that would be coded without references."""
    stride = max(1, round((luma[1, HL].size / _MOST_SAMPLES) ** 0.5))
    sampled = {key: _sampled(band, key, weights, stride) for key, band in luma.items()}
    return max(_LEAST_STEP, least_coded(sampled, _LUMA_SHARE * budget / stride**2))


def _saved_bytes(
    own: Subbands, predicted: Subbands, weights: dict[int, np.ndarray], is_chroma: bool, step: float
) -> float:
    bits = 0.0
    for key, band in own.items():
        stride = max(1, round((band.size / _MOST_SAMPLES) ** 0.5))
        scale = (lowest_weight(is_chroma) / lowest_weight(False) if key[1] == LL else 1) / (_KNEE * step)
        alone, guess = (scale * _sampled(each, key, weights, stride) for each in (band, predicted[key]))
        bits += stride**2 * float(np.log2((1 + np.square(alone)) / (1 + np.square(alone - guess))).sum())
    return bits / 8
