"""Whole JPEG 2000 codeblocks in packets, for `polyphase` and `codeblock`."""

from bisect import bisect_left, insort
from collections.abc import Iterator

import numpy as np
from PIL import Image

from ..binary import Cursor, varint
from ..errors import FormatError
from ..j2k.codec import compress
from ..j2k.embedded import EmbeddedStream
from ..j2k.headers import Block
from ..j2k.layout import LL, MAX_BLOCKS, Band, Layout
from ..j2k.wavelet import Subbands
from .concealment import fill_holes

_LAYER_SHARES = (0.08, 0.2, 0.4, 0.6, 0.72, 0.8, 0.87, 0.93, 1.0, 1.15, 1.6)
_TOLERATED_CUT = 0.01

Growth = list[tuple[int, Block]]  # (codeblock number, the codeblock so far), most useful step first


def grow(image: Image.Image, layout: Layout, budget: int) -> Growth:
    """The steps by which the codeblocks grow, to somewhat beyond `budget`."""
    ends = sorted({max(1, round(min(budget, layout.raw_bytes) * share)) for share in _LAYER_SHARES})
    limits: list[int | None] = [end for end in ends if end < layout.raw_bytes]
    if len(limits) < len(ends):
        limits.append(None)
    stream = EmbeddedStream(layout, len(limits), compress(image, layout, limits))
    return [(number, block) for _, number, block in stream.growth()]


def grow_to_fit(image: Image.Image, levels: int, budget: int, room: int) -> tuple[Layout, Growth]:
    """With the largest codeblocks that, all but a little, each fit in `room` bytes."""
    bits = 6
    while True:
        layout = Layout(*image.size, image.mode, levels, bits)
        growth = grow(image, layout, budget)
        sizes: dict[int, int] = {}
        spent = 0
        for number, block in growth:
            spent += len(block.data) - sizes.get(number, 0)
            if spent > budget:
                break
            sizes[number] = len(block.data)
        excess = sum(max(0, size + 8 - room) for size in sizes.values())
        if excess <= _TOLERATED_CUT * budget or bits == 2 or layout.block_count > MAX_BLOCKS // 5:
            return layout, growth
        bits = max(2, bits - (2 if max(sizes.values()) > 4 * room else 1))


def pack(growth: Growth, count: int, room: int) -> list[bytes]:
    """`count` payloads with as many of the steps as fit. A codeblock stops growing at a packet's size."""
    steps = [(number, entry) for number, block in growth if len(entry := _entry(number, block)) < room]
    low, high, homes = 0, len(steps), dict[int, int]()
    while low < high:
        middle = (low + high + 1) // 2
        if found := _best_fit(dict(steps[:middle]), count, room - 1):
            low, homes = middle, found
        else:
            high = middle - 1
    entries, free = dict(steps[:low]), [room - 1] * count
    for number, entry in entries.items():
        free[homes[number]] -= len(entry)
    for number, entry in steps[low:]:  # later, smaller steps fill the gaps
        home = homes.get(number, number % count)
        if (extra := len(entry) - len(entries.get(number, b""))) <= free[home]:
            entries[number], homes[number], free[home] = entry, home, free[home] - extra
    payloads = [b""] * count
    for number, entry in entries.items():
        payloads[homes[number]] += entry
    return [payload + b"\0" for payload in payloads]


def unpack(cursor: Cursor, layout: Layout) -> Iterator[tuple[int, Block]]:
    while number := cursor.varint():
        fields = cursor.varint()
        zero_planes, passes, length = fields & 31, fields >> 5 & 63, fields >> 11
        if number > layout.block_count or not passes:
            raise FormatError("a packet holds an impossible codeblock")
        yield number - 1, Block(zero_planes, passes, cursor.take(length))


def block_window(layout: Layout, band: Band, number: int) -> tuple[int, slice, slice]:
    """Where a codeblock lies in its subband's array of (component, row, column)."""
    row, column = divmod(number - band.first, band.columns)
    side = 1 << layout.block_bits
    return band.component, slice(row * side, (row + 1) * side), slice(column * side, (column + 1) * side)


def fill_lowest_band(bands: Subbands, layout: Layout, lost: set[int], means: np.ndarray) -> None:
    """In place: lost codeblocks of the lowest band from those around them, or else as the picture's mean."""
    low = bands[layout.levels, LL]
    known = np.ones(low.shape, bool)
    for band in layout.bands[: layout.components]:
        for number in lost.intersection(band.blocks):
            known[block_window(layout, band, number)] = False
    for plane, present, mean in zip(low, known, means, strict=True):
        plane[...] = fill_holes(plane, present, mean * 2**layout.levels)


def _entry(number: int, block: Block) -> bytes:
    return varint(number + 1, len(block.data) << 11 | block.passes << 5 | block.zero_planes) + block.data


def _best_fit(entries: dict[int, bytes], count: int, room: int) -> dict[int, int] | None:
    """Each entry's packet: largest first, into the fullest that takes it."""
    homes = {}
    free = [(room, packet) for packet in range(count)]
    for number, entry in sorted(entries.items(), key=lambda item: -len(item[1])):
        at = bisect_left(free, (len(entry), 0))
        if at == len(free):
            return None
        left, homes[number] = free.pop(at)
        insort(free, (left - len(entry), homes[number]))
    return homes
