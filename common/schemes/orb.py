"""Su and Wah: interleaved descriptions, cut into segments that are each coded into one packet."""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..binary import Cursor, sized, varint
from ..errors import FormatError
from ..j2k.codec import compress, decompress
from ..j2k.embedded import EmbeddedStream, noise_level
from ..j2k.layout import COMPONENTS, Layout, natural_levels
from ..pictures.picture import Noise
from ..pictures.planes import from_planes, to_planes
from .independent import (
    MIN_ROOM,
    Arrived,
    Independent,
    chosen,
    mean_bytes,
    mean_levels,
    require_room,
)
from .interface import Restorer, unrestored
from .interleaving import description_size, padded, split
from .orb_transform import KNOTS, choose_ridge, fit_inverse, prefilter, reconstruct

_SAMPLE_STRIPS, _STRIP_ROWS, _SAMPLE_WIDTH = 4, 32, 2048

_GENTLER = 0.4  # of restoration's noise level, since undoing ORB magnifies what restoration gets wrong

Box = tuple[int, int, int, int]


def describe(image: Image.Image, count: int, room: int, descriptions: int, transform: str) -> list[bytes]:
    planes, orb = padded(to_planes(image), descriptions), transform == "orb"
    ridge = ridge_for(planes, image.mode, 8 * count * room / planes[0].size) if orb else 0.0
    filtered = prefilter(planes, descriptions, ridge) if orb else planes
    pictures = [from_planes(part, image.mode) for part in split(filtered, descriptions)]
    grid = _grid(pictures[0].size, count // descriptions)
    lead = bytes([descriptions // 4 << 4 | orb]) + varint(*grid) + mean_bytes(planes, image.mode)
    room = require_room(room - 2 - len(lead) - orb * KNOTS * descriptions // 2)
    boxes = _boxes(pictures[0].size, *grid)
    places = (_place(number, descriptions, len(boxes)) for number in range(descriptions * len(boxes)))
    streams = [_code(pictures[description].crop(boxes[segment]), room) for description, segment in places]
    if orb:
        decoded, _, _ = _decode(dict(enumerate(streams)), boxes, descriptions, pictures[0])
        lead += fit_inverse([to_planes(picture) for picture in decoded], planes, ridge)
    return [lead + sized(stream) for stream in streams]


def ridge_for(planes: np.ndarray, mode: str, bpp: float) -> float:
    """Tried on a few strips of the first component."""
    sample, grey = planes[:1, :, :_SAMPLE_WIDTH], "I;16" if mode == "I;16" else "L"
    if sample.shape[1] > _SAMPLE_STRIPS * _STRIP_ROWS:
        strips = np.array_split(sample, _SAMPLE_STRIPS, axis=1)
        sample = np.concatenate([s[:, (s.shape[1] - _STRIP_ROWS) // 2 :][:, :_STRIP_ROWS] for s in strips], axis=1)

    def coder(part: np.ndarray) -> np.ndarray:
        picture = from_planes(part, grey)
        stream = _code(picture, max(MIN_ROOM, round(bpp * part.size / 8)))
        return to_planes(_decode({0: stream}, [(0, 0, *picture.size)], 1, picture).pictures[0])

    return choose_ridge(sample, coder)


class _Parameters(NamedTuple):
    """What every packet repeats."""

    descriptions: int
    columns: int
    rows: int
    means: bytes
    gains: bytes


class _Decoded(NamedTuple):
    pictures: list[Image.Image]  # one for each description
    present: list[np.ndarray]  # where each one arrived
    noise_level: float


def rebuild(arrived: Arrived, restore: Restorer) -> Image.Image:
    descriptor = arrived.descriptor

    def read(cursor: Cursor) -> _Parameters:
        method, columns, rows = cursor.byte(), cursor.varint(), cursor.varint()
        descriptions, means = chosen((2, 4), method >> 4), cursor.take(COMPONENTS[descriptor.mode])
        gains = cursor.take(chosen((0, KNOTS * descriptions // 2), method & 15))
        return _Parameters(descriptions, columns, rows, means, gains)

    descriptions, columns, rows, means, gains = arrived.parameters(read)
    size = description_size(descriptor.width, descriptor.height, descriptions)
    if columns * rows * descriptions != arrived.count or columns > size[0] or rows > size[1]:
        raise FormatError("the segments do not fit the picture")
    mean = from_planes(mean_levels(means, descriptor.mode)[:, None, None], descriptor.mode)
    streams = {number: cursor.sized() for number, cursor in arrived.payloads.items()}
    blank = mean.resize(size, Image.Resampling.NEAREST)
    pictures, present, level = _decode(streams, _boxes(size, columns, rows), descriptions, blank)
    if restore is not unrestored:
        gentler = Noise(level - _GENTLER * bool(gains))
        pictures = [restore(picture, gentler) for picture in pictures]
    planes = reconstruct([to_planes(picture) for picture in pictures], present, gains)
    return from_planes(planes[:, : descriptor.height, : descriptor.width], descriptor.mode)


def _place(number: int, descriptions: int, segments: int) -> tuple[int, int]:
    """A packet's description and segment. Descriptions start apart, so one burst seldom takes a whole set."""
    at, description = divmod(number, descriptions)
    return description, (at + description * segments // descriptions) % segments


def _layout(size: tuple[int, int], mode: str) -> Layout:
    return Layout(*size, mode, natural_levels(*size, max(3, natural_levels(*size))))


def _code(segment: Image.Image, room: int) -> bytes:
    layout = _layout(segment.size, segment.mode)
    return compress(segment, layout, [None if room > 2 * layout.raw_bytes + 100 else room - 2])[:room]


def _decode(streams: dict[int, bytes], boxes: list[Box], descriptions: int, blank: Image.Image) -> _Decoded:
    pictures = [blank.copy() for _ in range(descriptions)]
    present = [np.zeros(blank.size[::-1], bool) for _ in range(descriptions)]
    levels = []
    for number, data in streams.items():
        description, segment = _place(number, descriptions, len(boxes))
        left, top, right, bottom = boxes[segment]
        layout = _layout((right - left, bottom - top), blank.mode)
        stream = EmbeddedStream(layout, 1, data)
        pictures[description].paste(decompress(stream.codestream(), layout), (left, top))
        present[description][top:bottom, left:right] = True
        levels.append(noise_level(layout, stream.blocks))
    return _Decoded(pictures, present, float(np.median(levels)))


def _grid(size: tuple[int, int], segments: int) -> tuple[int, int]:
    """Columns and rows that use nearly all the packets, with segments near square."""

    def merit(grid: tuple[int, int]) -> float:
        return math.log(grid[0] * grid[1]) - 0.04 * math.log(size[0] * grid[1] / (size[1] * grid[0])) ** 2

    widest, tallest = max(1, size[0] // 4), max(1, size[1] // 4)
    return max(((c, min(segments // c, tallest)) for c in range(1, min(segments, widest) + 1)), key=merit)


def _boxes(size: tuple[int, int], columns: int, rows: int) -> list[Box]:
    width, height = size
    return [
        (width * x // columns, height * y // rows, width * (x + 1) // columns, height * (y + 1) // rows)
        for y in range(rows)
        for x in range(columns)
    ]


_SCHEME = Independent(describe, rebuild)
encode, decode = _SCHEME.encode, _SCHEME.decode
