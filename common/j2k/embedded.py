"""The embedded stream: JPEG 2000 packets, with each layer's headers ahead of its bodies.

In a standard codestream one hole hides where everything after it lies. With the headers
first, every codeblock whose own bytes arrived can still be used.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from ..binary import Truncated
from ..errors import FormatError
from ..spans import Spans
from .headers import (
    MAX_PASSES,
    MAX_ZERO_PLANES,
    Block,
    Contribution,
    HeaderReader,
    write_header,
)
from .layout import Layout

MAX_LAYERS = 64


class Overflow(Exception):
    """A codeblock has more bit planes than the main header allows, so it would decode wrongly."""


def regroup(layout: Layout, layers: int, packets: memoryview) -> bytes:
    """The embedded stream for the JPEG 2000 packets of a tile."""
    reader = HeaderReader(layout)
    pieces: list[memoryview] = []
    passes: Counter[int] = Counter()
    at = 0
    for layer in range(layers):
        bodies = []
        for precinct in range(len(layout.precincts)):
            length, found = reader.read(precinct, layer, packets[at:])
            end = at + length + sum(size for _, _, size in found)
            pieces.append(packets[at : at + length])
            bodies.append(packets[at + length : end])
            at = end
            for number, count, _ in found:
                passes[number] += count
        pieces += bodies
    for band in layout.bands if layout.reversible and layout.mixes_colours else ():
        # Saturated colours make the reversible colour transform outgrow OpenJPEG's two guard bits.
        planes = layout.bit_planes(band)
        if any(passes[n] > 3 * (planes - reader.zero_planes[n]) - 2 for n in band.blocks if n in passes):
            raise Overflow
    return b"".join(pieces)


def single_layer(layout: Layout, blocks: Mapping[int, Block]) -> bytes:
    """A standard codestream that holds `blocks` and leaves every other codeblock empty."""
    pieces = []
    for precinct in layout.precincts:
        pieces.append(write_header(precinct, blocks))
        pieces += [blocks[n].data for grid in precinct for n in grid.blocks if n in blocks]
    return layout.codestream(1, pieces)


def noise_level(layout: Layout, blocks: Mapping[int, Block]) -> float:
    """About log2 of the quantiser step that the first component's codeblocks were cut at."""
    total = weight = 0.0
    for band in layout.bands:
        if band.component == 0:
            planes = layout.bit_planes(band)
            for block in filter(None, map(blocks.get, band.blocks)):
                total += len(block.data) * (planes - block.zero_planes - (block.passes + 2) / 3)
                weight += len(block.data)
    return total / weight if weight else 0.0


def finest_planes(layout: Layout, blocks: Mapping[int, Block]) -> list[int | None]:
    """For each band, the lowest bit plane that any of its codeblocks reaches. None if it has none."""
    planes = []
    for band in layout.bands:
        coded = filter(None, map(blocks.get, band.blocks))
        above = max((block.zero_planes + (block.passes + 4) // 3 for block in coded), default=None)
        planes.append(None if above is None else max(0, layout.bit_planes(band) - above))
    return planes


@dataclass(frozen=True)
class _Packet:
    layer: int
    header: memoryview
    body_start: int
    body_end: int
    contributions: list[Contribution]


class EmbeddedStream:
    """An embedded stream of which only the `known` spans may have arrived."""

    def __init__(self, layout: Layout, layers: int, data: bytes | memoryview, known: Spans | None = None):
        if not 1 <= layers <= MAX_LAYERS:
            raise FormatError("impossible number of JPEG 2000 layers")
        self.layout, self.layers = layout, layers
        self._data = memoryview(data)
        self._known = [(0, len(data))] if known is None else known
        self._starts = [start for start, _ in self._known]
        self._reader = HeaderReader(layout)
        self._packets = list(self._read_headers())

    @property
    def complete(self) -> bool:
        listed = len(self._packets) == self.layers * len(self.layout.precincts)
        return listed and self._known_until(0) >= self._packets[-1].body_end

    @property
    def has_first_layer(self) -> bool:
        return bool(self._packets) and self._known_until(0) >= self.layer_ends[0]

    @property
    def layer_ends(self) -> list[int]:
        return list({packet.layer: packet.body_end for packet in self._packets}.values())

    def codestream(self) -> bytes:
        """A standard codestream: the layers as they were coded, or else every codeblock that is usable."""
        if not self._packets or self._known_until(0) < self._packets[-1].body_end:
            return single_layer(self.layout, self.blocks)
        pieces = [part for p in self._packets for part in (p.header, self._data[p.body_start : p.body_end])]
        return self.layout.codestream(self._packets[-1].layer + 1, [b"".join(pieces)])

    @cached_property
    def blocks(self) -> dict[int, Block]:
        """Each codeblock as far as it runs without a hole."""
        blocks: dict[int, Block] = {}
        for _, number, block in self.growth():
            blocks[number] = block
        return blocks

    def growth(self) -> Iterator[tuple[int, int, Block]]:
        """(layer, codeblock number, the codeblock so far) each time one grows, most useful first."""
        grown: dict[int, Block] = {}
        broken = set()
        for packet in self._packets:
            at = packet.body_start
            whole = self._known_until(at) >= packet.body_end
            for number, passes, size in packet.contributions:
                start, at = at, at + size
                if not whole and size and self._known_until(start) < at:
                    broken.add(number)
                if number in broken:
                    continue
                planes, before, data = grown.get(number) or (self._reader.zero_planes[number], 0, b"")
                if before + passes > MAX_PASSES or planes > MAX_ZERO_PLANES:
                    raise FormatError("impossible JPEG 2000 codeblock")
                grown[number] = block = Block(planes, before + passes, data + self._data[start:at])
                yield packet.layer, number, block

    def _known_until(self, position: int) -> int:
        index = bisect_right(self._starts, position) - 1
        return max(position, self._known[index][1]) if index >= 0 else position

    def _read_headers(self) -> Iterator[_Packet]:
        at = 0
        for layer in range(self.layers):
            headers = []
            end = self._known_until(at)
            for precinct in range(len(self.layout.precincts)):
                try:
                    length, found = self._reader.read(precinct, layer, self._data[at:end])
                except Truncated:
                    return
                headers.append((self._data[at : at + length], found))
                at += length
            for header, found in headers:
                start, at = at, at + sum([size for _, _, size in found])
                yield _Packet(layer, header, start, at, found)
