"""Hwang, Liu and Ou: codeblocks dealt to descriptions in a checkerboard, the lowest band to all."""

from collections.abc import Iterable
from functools import cache
from itertools import permutations

from PIL import Image

from ..binary import Cursor
from ..j2k.codec import decompress
from ..j2k.embedded import noise_level, single_layer
from ..j2k.headers import Block
from ..j2k.layout import LL, Layout, natural_levels
from ..j2k.wavelet import analyse, synthesise
from ..pictures.picture import Noise
from ..pictures.planes import from_planes, psnr, to_planes
from .block_packing import fill_lowest_band, grow_to_fit, pack, unpack
from .independent import Arrived, Independent, mean_bytes, mean_levels, require_room
from .interface import Restorer

_SEARCH_STEPS = 32


def owners(layout: Layout, descriptions: int) -> dict[int, int]:
    """The description of each detail codeblock. Bands alternate, for those with a single codeblock."""
    return {
        number: (sum(divmod(number - band.first, band.columns)) + turn) % descriptions
        for turn, band in enumerate(layout.bands)
        if band.orientation != LL
        for number in band.blocks
    }


def describe(
    image: Image.Image, count: int, room: int, descriptions: int, levels: int, allocation: str, conceal: str
) -> list[bytes]:
    means = mean_bytes(to_planes(image), image.mode)
    room = require_room(room - 3 - len(means))
    layout, growth = grow_to_fit(image, natural_levels(*image.size, levels), count * room, room)
    owner = owners(layout, descriptions)

    @cache
    def packed(description: int, packets: int) -> list[bytes]:
        return pack([step for step in growth if owner.get(step[0], description) == description], packets, room)

    @cache
    def central_quality(shares: tuple[int, ...]) -> float:
        cursors = [Cursor(payload) for d, packets in enumerate(shares) for payload in packed(d, packets)]
        return psnr(image, decompress(single_layer(layout, _gather(cursors, layout)), layout))

    shares = tuple(len(range(d, count, descriptions)) for d in range(descriptions))
    step = max(1, count // _SEARCH_STEPS)
    while allocation == "searched":  # move packets between descriptions while the central picture gains
        moves = [
            tuple(n + step * ((d == to) - (d == source)) for d, n in enumerate(shares))
            for source, to in permutations(range(descriptions), 2)
            if shares[source] > step
        ]
        if (best := max([shares, *moves], key=central_quality)) == shares:
            break
        shares = best
    lead = bytes([layout.levels << 4 | layout.block_bits, conceal == "interpolate"]) + means
    spread = [
        ((at + d * packets // descriptions) % packets / packets, d, payload)
        for d, packets in enumerate(shares)
        for at, payload in enumerate(packed(d, packets))
    ]
    return [lead + bytes([d]) + payload for _, d, payload in sorted(spread)]


def rebuild(arrived: Arrived, restore: Restorer) -> Image.Image:
    """Side and central decoding are one: whatever codeblocks came are decoded together."""
    descriptor = arrived.descriptor
    shape, interpolate = arrived.parameters(lambda cursor: cursor.take(2))
    layout = Layout(descriptor.width, descriptor.height, descriptor.mode, shape >> 4, shape & 15)
    means = mean_levels(arrived.parameters(lambda cursor: cursor.take(layout.components)), layout.mode)
    for cursor in arrived.payloads.values():
        cursor.byte()  # its description
    blocks = _gather(arrived.payloads.values(), layout)
    image = decompress(single_layer(layout, blocks), layout)
    lost = set(range(layout.bands[layout.components - 1].blocks.stop)) - blocks.keys()
    if interpolate and lost and len(arrived.payloads) < arrived.count:
        bands = analyse(to_planes(image), layout.levels)
        fill_lowest_band(bands, layout, lost, means)
        image = from_planes(synthesise(bands, layout.levels), layout.mode)
    return restore(image, Noise(noise_level(layout, blocks)))


def _gather(cursors: Iterable[Cursor], layout: Layout) -> dict[int, Block]:
    """Of a lowest-band codeblock that came more than once, the finest copy."""
    found = [entry for cursor in cursors for entry in unpack(cursor, layout)]
    return dict(sorted(found, key=lambda entry: entry[1].passes))


_SCHEME = Independent(describe, rebuild)
encode, decode = _SCHEME.encode, _SCHEME.decode
