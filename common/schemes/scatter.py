"""Hemami and Gray: subband coefficients scattered over the packets, lost ones interpolated."""

import numpy as np
from PIL import Image

from ..binary import Cursor, varint
from ..errors import FormatError
from ..j2k.layout import COMPONENTS, LH, LL, Band, Layout, natural_levels
from ..j2k.wavelet import Subbands, analyse, synthesise
from ..pictures.picture import Noise
from ..pictures.planes import from_planes, peak, to_planes
from ..spec import SCHEME_OPTIONS
from . import golomb
from .concealment import conceal as conceal_bands
from .independent import (
    Arrived,
    Independent,
    chosen,
    mean_bytes,
    mean_levels,
    require_room,
)
from .interface import Restorer

LARGE_DETAIL = 16.0  # marks an edge, at one level and 8 bits; the paper's 2 takes grain for edges
_OPTIONS = SCHEME_OPTIONS["scatter"]
_STEPS_PER_OCTAVE, _FINEST_STEP, _COARSEST = 16, 0.5, 512
_ROUNDING = 0.36  # under a half: a dead zone, which saves more bits than it costs
# 2^32 times the inverse powers of the plastic number: a lattice that spreads evenly over any count.
_ACROSS, _DOWN, _BETWEEN_BANDS = 3242174889, 2447445413, 2654435769


def deal(band: Band, grouping: str, count: int) -> np.ndarray:
    """The packet of each coefficient. Vectors lie across the direction in which losses are interpolated."""
    vector = (4, 1) if band.orientation == LH else (1, 4)
    tall, wide = {"single": (1, 1), "vector": vector, "block": (2, 2)}[grouping]
    rows, columns = (
        np.arange(band.height, dtype=np.uint64) // tall,
        np.arange(band.width, dtype=np.uint64) // wide,
    )
    turn = 4 * (4 * band.level + band.orientation) + band.component
    place = (rows[:, None] * _DOWN + columns * _ACROSS + turn * _BETWEEN_BANDS) & 0xFFFFFFFF
    return (place * count >> 32).astype(np.uint16 if count <= 65536 else np.uint32)


class _Section:
    """Bands with like statistics, coded together: one level's brightness, or its other components."""

    def __init__(self, bands: list[Band], grouping: str, count: int) -> None:
        self.bands = bands
        packets = np.concatenate([deal(band, grouping, count).ravel() for band in bands])
        self._order = np.argsort(packets, kind="stable")
        self._starts = np.append(0, np.cumsum(np.bincount(packets, minlength=count)))
        self.size = len(packets)

    def places(self, packet: int) -> np.ndarray:
        return self._order[self._starts[packet] : self._starts[packet + 1]]

    def gather(self, subbands: Subbands) -> np.ndarray:
        return np.concatenate([subbands[b.level, b.orientation][b.component].ravel() for b in self.bands])

    def spread(self, values: np.ndarray, subbands: Subbands) -> None:
        at = 0
        for band in self.bands:
            start, at = at, at + band.width * band.height
            subbands[band.level, band.orientation][band.component] = values[start:at].reshape(band.height, band.width)


def _sections(layout: Layout, grouping: str, count: int) -> list[_Section]:
    groups: dict[tuple[int, bool, bool], list[Band]] = {}
    for band in layout.bands:
        groups.setdefault((band.level, band.orientation == LL, band.component == 0), []).append(band)
    return [_Section(bands, grouping, count) for bands in groups.values()]


def _step(index: int) -> float:
    return _FINEST_STEP * 2 ** (index / _STEPS_PER_OCTAVE)


def describe(image: Image.Image, count: int, room: int, grouping: str, levels: int, conceal: str) -> list[bytes]:
    layout = Layout(*image.size, image.mode, natural_levels(*image.size, levels))
    planes = to_planes(image)
    means = mean_bytes(planes, image.mode)
    subbands = analyse(planes - mean_levels(means, image.mode)[:, None, None], layout.levels)
    method = layout.levels << 4 | _OPTIONS["grouping"].index(grouping) << 2 | _OPTIONS["conceal"].index(conceal)
    room = require_room(room - 3 - len(means))
    sections = [(section, section.gather(subbands)) for section in _sections(layout, grouping, count)]
    payloads, index = [], _COARSEST // 4
    for packet in range(count):
        own = [values[section.places(packet)] for section, values in sections]
        index = _finest_step(own, room, index)
        coded = b"".join(golomb.write(_quantise(values, index)) for values in own)
        payloads.append(bytes([method]) + means + varint(index) + coded)
    return payloads


def _quantise(values: np.ndarray, index: int) -> np.ndarray:
    return np.trunc(values / _step(index) + np.copysign(np.float32(_ROUNDING), values))


def _finest_step(sections: list[np.ndarray], room: int, guess: int) -> int:
    """Galloping from the last packet's step, which is nearly always close."""
    too_fine, fits, stride, index = -1, _COARSEST, 1, guess
    while fits - too_fine > 1:
        if sum(golomb.coded_length(_quantise(values, index)) for values in sections) <= room:
            fits, index = index, index - stride
        else:
            too_fine, index = index, index + stride
        stride *= 2
        if not too_fine < index < fits:
            index = (too_fine + fits) // 2
    return fits


def rebuild(arrived: Arrived, restore: Restorer) -> Image.Image:
    descriptor = arrived.descriptor

    def read(cursor: Cursor) -> tuple[int, np.ndarray]:
        return cursor.byte(), mean_levels(cursor.take(COMPONENTS[descriptor.mode]), descriptor.mode)

    method, means = arrived.parameters(read)
    layout = Layout(descriptor.width, descriptor.height, descriptor.mode, method >> 4)
    grouping, conceal = chosen(_OPTIONS["grouping"], method >> 2 & 3), chosen(_OPTIONS["conceal"], method & 3)
    indices = {number: cursor.varint() for number, cursor in arrived.payloads.items()}
    if max(indices.values()) > _COARSEST:
        raise FormatError("an impossible quantiser step")
    shapes = {(b.level, b.orientation): (layout.components, b.height, b.width) for b in layout.bands}
    subbands: Subbands = {key: np.zeros(shape, np.float32) for key, shape in shapes.items()}
    known: Subbands = {key: np.zeros(shape, bool) for key, shape in shapes.items()}
    for section in _sections(layout, grouping, arrived.count):
        values, present = np.zeros(section.size, np.float32), np.zeros(section.size, bool)
        for number, cursor in arrived.payloads.items():
            places = section.places(number)
            values[places], present[places] = golomb.read(cursor, len(places)) * _step(indices[number]), True
        section.spread(values, subbands)
        section.spread(present, known)
    if conceal != "zero" and len(indices) < arrived.count:
        conceal_bands(subbands, known, LARGE_DETAIL * peak(layout.mode) / 255, conceal == "warped")
    image = from_planes(synthesise(subbands, layout.levels) + means[:, None, None], layout.mode)
    return restore(image, Noise(float(np.log2(_step(int(np.median(list(indices.values())))))) - 0.5))


_SCHEME = Independent(describe, rebuild)
encode, decode = _SCHEME.encode, _SCHEME.decode
