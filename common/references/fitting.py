"""Choosing the gains that predict a picture best for the bits that they cost.

Errors are in units of the least coefficient that will be coded.
"""

from itertools import combinations

import numpy as np

from ..j2k.layout import LL, Layout
from ..j2k.wavelet import Subbands
from .prediction import DETAILS
from .recipe import COARSER, GAIN_UNIT, LEAST_GAIN, MOST_GAIN, NONE, OWN, USUAL, Gains, Recipe, levels_of

Pictures = list[list[Subbands]]  # the luma, or both chromas, of each reference and last of the picture

_ERROR_PER_BIT, _RIDGE, _LOWEST_RIDGE = 0.15, 0.3, 30.0
_KIND_BITS, _GAIN_BITS = {USUAL: 0.7, COARSER: 2.0, NONE: 3.0, OWN: 4.0}, 4.0
_SAMPLED_SIDE = 32


def fit(pictures: Pictures, weights: dict[int, np.ndarray], plain: Layout, recipe: Recipe) -> None:
    is_chroma = len(pictures[0]) > 1
    _fit_lowest(pictures, is_chroma, plain, recipe)
    for level in levels_of(plain, is_chroma):
        products = _products(pictures, level, weights[level], recipe.tile_side(level), recipe.tile_grid(plain, level))
        usual = _quantised(_solved(products.sum(axis=(0, 1))), 1)
        recipe.gains[is_chroma, level] = _chosen(products, usual, recipe.coarser(plain, is_chroma, level, usual))


def _fit_lowest(pictures: Pictures, is_chroma: bool, plain: Layout, recipe: Recipe) -> None:
    bands = np.array([[each[plain.levels, LL].ravel() for each in picture] for picture in pictures], float)
    means = bands.mean(axis=2)
    centred = (bands - means[..., None]).reshape(len(pictures), -1)
    gains = recipe.lowest[int(is_chroma)] = _quantised(_solved(centred @ centred.T, _LOWEST_RIDGE), 1)
    offsets = (means[-1] - gains @ means[:-1] / GAIN_UNIT) / (1 << plain.levels)
    recipe.offsets[slice(1, 3) if is_chroma else slice(1)] = np.rint(offsets).clip(-255, 255)


def _products(pictures: Pictures, level: int, weight: np.ndarray, side: int, grid: tuple[int, int]) -> np.ndarray:
    """For each tile, those of each two pictures' weighted coefficients, from a sample of them."""
    (rows, columns), stride = grid, max(1, side // _SAMPLED_SIDE)
    side, weight = side // stride, weight[::stride, ::stride]
    tiles: np.ndarray = np.empty((rows, columns, len(pictures), len(pictures[0]), len(DETAILS), side, side), np.float32)
    for kind, orientation in enumerate(DETAILS):
        padded = np.zeros((rows * side, columns * side), np.float32)
        for at, component in np.ndindex(tiles.shape[2:4]):
            band = pictures[at][component][level, orientation][::stride, ::stride]
            np.multiply(band, weight[(within := np.s_[: len(band), : band.shape[1]])], out=padded[within])
            tiles[:, :, at, component, kind] = padded.reshape(rows, side, columns, side).swapaxes(1, 2)
    tiles = tiles.reshape(rows, columns, len(pictures), -1)
    # A large error costs only a few bits more than a small one, so what has moved should not bend the fit.
    rough = _solved(tiles @ tiles.swapaxes(-1, -2)).astype(np.float32)
    errors = tiles[..., -1:, :] - rough[..., None, :] @ tiles[..., :-1, :]
    return ((tiles / (1 + np.square(errors))) @ tiles.swapaxes(-1, -2)).astype(float) * stride**2


def _solved(products: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
    among = products[..., :-1, :-1]
    added = (ridge + 1e-4 * np.einsum("...ii->...i", among))[..., None] * np.eye(among.shape[-1])
    return np.linalg.solve(among + added, products[..., :-1, -1:])[..., 0]


def _quantised(gains: np.ndarray, step: int) -> np.ndarray:
    """Each makes up for the rounding of those before, since references are much alike."""
    totals = np.rint(np.cumsum(gains, axis=-1) * GAIN_UNIT / step).astype(int)
    totals[..., 1:] -= totals[..., :-1].copy()
    return (totals * step).clip(LEAST_GAIN, MOST_GAIN // step * step)


def _chosen(products: np.ndarray, usual: np.ndarray, coarser: np.ndarray) -> Gains:
    count, shape = len(usual), coarser.shape
    kinds, options = [USUAL, COARSER, NONE], [np.broadcast_to(usual, shape), coarser, np.zeros(shape, int)]
    for used in (each for size in range(count) for each in combinations(range(count), size + 1)):
        kinds.append(OWN)
        options.append(own := np.zeros(shape, int))
        own[..., used] = _quantised(_solved(products[..., (*used, count), :][..., (*used, count)]), 2)
    gains = np.stack(options)
    factors = np.concatenate([-gains / GAIN_UNIT, np.ones((*gains.shape[:-1], 1))], axis=-1)
    errors = (factors[..., None, :] @ products @ factors[..., None])[..., 0, 0]
    bits = [
        _KIND_BITS[kind] + _GAIN_BITS * (kind == OWN) * np.count_nonzero(each, -1)
        for kind, each in zip(kinds, options, strict=True)
    ]
    costs = errors + _ERROR_PER_BIT * np.array(bits)
    best = costs.argmin(axis=0) * (costs.min(axis=0).sum() < errors[0].sum())
    return Gains(usual, np.array(kinds)[best], np.take_along_axis(gains, best[None, ..., None], 0)[0])
