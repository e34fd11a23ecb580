"""From a picture to weighted wavelet coefficients, and back. docs/wire.md gives the same steps."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..j2k.layout import HH, HL, LH, LL
from ..j2k.wavelet import Subbands, Wavelet, analyse, synthesise
from ..pictures.planes import mixed, to_planes
from . import masking
from .weights import Weights

# As short as JPEG 2000's 9/7, but what it drops of one level disturbs the coarser ones less.
WAVELET = Wavelet((-1.09, -0.137, 0.44584832, 0.6190888), 1.0871694, 1.0830873)
# Log2 of the weights by level, the finest first. The last is for all further levels.
_LUMA, _CHROMA = (-0.85, -0.33, -0.03, 0.0), (-1.75, -1.4, -1.35, -1.2, -1.05)
_LOWEST_BAND, _DIAGONAL, _MASKING = (-0.15, -1.0), -0.1, (1.0, 0.6)
_PLANES_TURNED, _TURN_UNIT = ((1, 2), (0, 1), (0, 2)), math.pi / 256
_LEAST_DETAIL, _MOST_SAMPLES = 8.0, 1 << 14

Emphasis = Callable[[int, tuple[int, int]], np.ndarray]  # further weights, given a level and its width and height


class Weighted(NamedTuple):
    weights: Weights
    coded_map: bytes
    bands: Subbands  # each is (components, height, width)


class Masking(NamedTuple):
    coded: bytes = b""
    grid: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, luma: np.ndarray, most_cells: int) -> "Masking":
        if not most_cells:
            return cls()
        grid = masking.grid_for(luma.shape[1], luma.shape[0], most_cells)
        return cls(masking.pack(masking.measure(luma, grid)), grid)

    @property
    def cells(self) -> np.ndarray | None:
        return masking.unpack(self.coded, self.grid) if self.coded else None


def weigh(image: Image.Image, levels: int, most_cells: int) -> Weighted:
    planes = to_planes(image)
    mask, apart = Masking.of(planes[0], most_cells), [analyse(plane, levels, WAVELET) for plane in planes]
    del planes
    return weigh_bands(apart, mask)


def weigh_bands(apart: list[Subbands], mask: Masking, emphasis: Emphasis | None = None) -> Weighted:
    """It uses up the components' bands."""
    bands = {key: np.stack([each.pop(key) for each in apart]) for key in list(apart[0])}
    for plane, weight in _weights(bands, mask.cells, emphasis):
        plane *= weight
    turns = _best_turns(bands) if len(apart) == 3 else bytes(3)
    _turn(bands, _rotation(turns))
    return Weighted(Weights(turns, mask.grid, len(mask.coded)), mask.coded, bands)


def unweigh(
    bands: Subbands, levels: int, turns: bytes, masking_map: np.ndarray | None, emphasis: Emphasis | None = None
) -> list[np.ndarray]:
    """The planes. It uses up `bands`."""
    _turn(bands, _rotation(turns).T)
    for plane, weight in _weights(bands, masking_map, emphasis):
        plane /= weight
    count = len(bands[levels, LL])
    planes = [synthesise({key: band[at] for key, band in bands.items()}, levels, WAVELET) for at in range(count)]
    bands.clear()
    return planes


def detail_weight(level: int, is_chroma: bool, local: np.ndarray) -> np.ndarray:
    """Given the masking map at that level's size. Double precision hides how processors differ in exp2."""
    logs = (_CHROMA if is_chroma else _LUMA)[:level][-1] + local * _MASKING[is_chroma]
    return np.exp2(logs, dtype=np.float64).astype(np.float32)


def lowest_weight(is_chroma: bool) -> float:
    return float(2 ** _LOWEST_BAND[is_chroma])


def at_level(masking_map: np.ndarray | None, size: tuple[int, int]) -> np.ndarray:
    return np.zeros((1, 1), np.float32) if masking_map is None else masking.stretched(masking_map, size)


def _weights(
    bands: Subbands, masking_map: np.ndarray | None, emphasis: Emphasis | None
) -> Iterator[tuple[np.ndarray, np.ndarray | np.float32]]:
    """The luma and the chroma of each band, with what they are multiplied by."""
    for level in sorted({level for level, _ in bands}):
        size = bands[level, LH].shape[2], bands[level, HL].shape[1]
        local, extra = at_level(masking_map, size), emphasis(level, size) if emphasis else np.float32(1)
        for is_chroma, part in enumerate((slice(1), slice(1, 3))[: len(bands[level, HL])]):
            usual = detail_weight(level, bool(is_chroma), local) * extra
            for orientation, weight in ((HL, usual), (LH, usual), (HH, usual * 2**_DIAGONAL)):
                planes = bands[level, orientation][part]
                yield planes, weight[: planes.shape[1], : planes.shape[2]]
            if (level, LL) in bands:
                yield bands[level, LL][part], lowest_weight(bool(is_chroma)) * extra


def _best_turns(bands: Subbands) -> bytes:
    """One sweep of Jacobi's method, over the coefficients that are likely to be coded."""
    step = bands[1, HL][0].size // _MOST_SAMPLES | 1
    sampled = [band.reshape(3, -1)[:, ::step] for (level, kind), band in bands.items() if kind and level > 1]
    details = np.concatenate(sampled, 1, dtype=np.float64)
    sizes = np.sqrt(np.square(details).sum(axis=0))
    details = details[:, sizes > _LEAST_DETAIL] / np.sqrt(sizes[sizes > _LEAST_DETAIL])
    spread, turns = np.einsum("in,jn->ij", details, details), b""
    for a, b in _PLANES_TURNED:
        angle = math.atan2(2 * spread[a, b], spread[a, a] - spread[b, b]) / 2
        turns += min(127, round(angle / _TURN_UNIT)).to_bytes(signed=True)
        turn = _plane_rotation(a, b, turns[-1])
        spread = turn @ spread @ turn.T
    return turns


def _rotation(turns: bytes) -> np.ndarray:
    first, second, third = (_plane_rotation(a, b, turn) for (a, b), turn in zip(_PLANES_TURNED, turns, strict=True))
    return (third @ second @ first).astype(np.float32)


def _plane_rotation(a: int, b: int, turn: int) -> np.ndarray:
    angle, matrix = int.from_bytes([turn], signed=True) * _TURN_UNIT, np.eye(3)
    matrix[a, a] = matrix[b, b] = math.cos(angle)
    matrix[a, b], matrix[b, a] = math.sin(angle), -math.sin(angle)
    return matrix


def _turn(bands: Subbands, rotation: np.ndarray) -> None:
    for band in bands.values():
        if len(band) == 3:
            mixed(rotation, band, out=band)
