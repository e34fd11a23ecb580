"""Yu and Wah: interleaved descriptions, a lost codeblock rebuilt from its sibling's coefficients."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from ..binary import Cursor
from ..j2k.codec import decompress
from ..j2k.embedded import noise_level, single_layer
from ..j2k.headers import Block
from ..j2k.layout import COMPONENTS, Layout, natural_levels
from ..j2k.wavelet import Subbands, analyse, synthesise
from ..pictures.picture import Noise
from ..pictures.planes import from_planes, peak, to_planes
from ..spec import SCHEME_OPTIONS
from . import correlation as model
from .block_packing import (
    block_window,
    fill_lowest_band,
    grow,
    grow_to_fit,
    pack,
    unpack,
)
from .independent import (
    Arrived,
    Independent,
    chosen,
    mean_bytes,
    mean_levels,
    require_room,
)
from .interface import Restorer, unrestored
from .interleaving import (
    COLUMNS,
    ROWS,
    between,
    description_size,
    join,
    padded,
    split,
)

LEVELS = 4
_OPTIONS = SCHEME_OPTIONS["polyphase"]
# Who stands in for whom, in order: (description, sibling, which summary describes the pair, axis).
_PAIRS = {
    2: ((0, 1, 0, COLUMNS),),
    4: ((0, 1, 1, ROWS), (2, 3, 2, ROWS), (0, 2, 0, COLUMNS), (1, 3, 0, COLUMNS)),
}


@dataclass(frozen=True)
class _Parameters:
    descriptions: int
    conceal: str
    correlation: str
    layout: Layout
    means: np.ndarray
    summaries: list[bytes]


def describe(
    image: Image.Image, count: int, room: int, descriptions: int, conceal: str, correlation: str
) -> list[bytes]:
    planes = to_planes(image)
    parts = split(padded(planes, descriptions), descriptions)
    pictures = [from_planes(part, image.mode) for part in parts]
    levels = natural_levels(*pictures[0].size, LEVELS)
    summaries: dict[int, bytes] = {}
    if conceal == "optimal":
        bands = [analyse(part[:1], levels) for part in parts]
        for a, b, summary, axis in reversed(_PAIRS[descriptions]):
            summaries[summary] = model.summarise(bands[a], bands[b], correlation, axis == COLUMNS, _unit(pictures[0]))
    shared = mean_bytes(planes, image.mode) + b"".join(summaries[key] for key in sorted(summaries))
    room, each = require_room(room - 2 - len(shared)), count // descriptions
    layout, first = grow_to_fit(pictures[0], levels, each * room, room)
    growths = [first, *(grow(picture, layout, each * room) for picture in pictures[1:])]
    method = _OPTIONS["conceal"].index(conceal) << 4 | _OPTIONS["correlation"].index(correlation)
    lead = bytes([_OPTIONS["descriptions"].index(descriptions) << 4 | layout.block_bits, method]) + shared
    packed = [pack(growth, each, room) for growth in growths]
    # Siblings pack alike, so each description starts elsewhere: one burst then seldom takes both.
    return [lead + packed[d][(at + d * each // descriptions) % each] for at in range(each) for d in range(descriptions)]


def rebuild(arrived: Arrived, restore: Restorer) -> Image.Image:
    descriptor = arrived.descriptor

    def read(cursor: Cursor) -> _Parameters:
        shape, method = cursor.take(2)
        descriptions = chosen(_OPTIONS["descriptions"], shape >> 4)
        conceal, correlation = (
            chosen(_OPTIONS["conceal"], method >> 4),
            chosen(_OPTIONS["correlation"], method & 15),
        )
        size = description_size(descriptor.width, descriptor.height, descriptions)
        layout = Layout(*size, descriptor.mode, natural_levels(*size, LEVELS), shape & 15)
        means = mean_levels(cursor.take(COMPONENTS[descriptor.mode]), descriptor.mode)
        pairs = descriptions - 1 if conceal == "optimal" else 0
        summaries = [cursor.take(model.summary_bytes(correlation, layout.levels)) for _ in range(pairs)]
        return _Parameters(descriptions, conceal, correlation, layout, means, summaries)

    parameters: _Parameters = arrived.parameters(read)
    layout, descriptions = parameters.layout, parameters.descriptions
    blocks: list[dict[int, Block]] = [{} for _ in range(descriptions)]
    for number, cursor in arrived.payloads.items():
        blocks[number % descriptions].update(unpack(cursor, layout))
    pictures = [decompress(single_layer(layout, own), layout) for own in blocks]
    # A codeblock that is absent from a description which came whole was simply never coded.
    lost = [
        set() if all(n in arrived.payloads for n in range(d, arrived.count, descriptions))
        else set(range(layout.block_count)) - own.keys()
        for d, own in enumerate(blocks)
    ]  # fmt: skip
    if any(lost) and parameters.conceal != "zero":
        pictures = _conceal(pictures, lost, parameters)
    if restore is not unrestored:
        level = noise_level(layout, max(blocks, key=len))
        pictures = [restore(picture, Noise(level)) for picture in pictures]
    planes = join([to_planes(picture) for picture in pictures])
    return from_planes(planes[:, : descriptor.height, : descriptor.width], descriptor.mode)


def _conceal(pictures: list[Image.Image], lost: list[set[int]], parameters: _Parameters) -> list[Image.Image]:
    layout, damaged = parameters.layout, [bool(numbers) for numbers in lost]
    bands = [analyse(to_planes(picture), layout.levels) for picture in pictures]
    for a, b, summary, axis in _PAIRS[parameters.descriptions]:
        estimates = {}
        for target, donor in ((a, b), (b, a)):
            if wanted := lost[target] - lost[donor]:
                parity = int(donor == b)
                estimates[target] = (
                    wanted,
                    _estimate(bands[donor], parity, summary, axis, parameters, pictures[0]),
                )
        for target, (wanted, estimate) in estimates.items():
            for band in layout.bands:
                key = band.level, band.orientation
                for number in wanted.intersection(band.blocks):
                    window = block_window(layout, band, number)
                    bands[target][key][window] = estimate[key][window]
            lost[target] -= wanted
    for own, missing in zip(bands, lost, strict=True):
        fill_lowest_band(own, layout, missing, parameters.means)
    return [
        from_planes(synthesise(own, layout.levels), layout.mode) if changed else picture
        for own, changed, picture in zip(bands, damaged, pictures, strict=True)
    ]


def _estimate(donor: Subbands, parity: int, summary: int, axis: int, given: _Parameters, like: Image.Image) -> Subbands:
    if given.conceal == "duplicate":
        return donor
    if given.conceal == "interpolate":
        return analyse(between(synthesise(donor, given.layout.levels), parity, axis), given.layout.levels)
    weights = model.weights(given.summaries[summary], donor, given.correlation, axis == COLUMNS, _unit(like))
    return {band: values * weights[band] for band, values in donor.items()}


def _unit(picture: Image.Image) -> float:
    return picture.width * picture.height * (peak(picture.mode) / 255) ** 2


_SCHEME = Independent(describe, rebuild)
encode, decode = _SCHEME.encode, _SCHEME.decode
