"""JPEG 2000 packet headers (T.800 B.10): which codeblocks a packet extends, and by how much.

Bits are handled as strings of "0" and "1", whose slicing and searching run at C speed.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ..binary import Truncated
from .layout import Grid, Layout
from .tagtree import TagTreeWriter, paths

MAX_PASSES = 164
MAX_ZERO_PLANES = 63

Contribution = tuple[int, int, int]  # codeblock number, coding passes, bytes


class Block(NamedTuple):
    """A codeblock, cut after some number of coding passes."""

    zero_planes: int
    passes: int
    data: bytes


class HeaderReader:
    """Reads the headers of one codestream. They must come in stream order: each builds on the last."""

    def __init__(self, layout: Layout) -> None:
        self.zero_planes: dict[int, int] = {}
        self._length_bits: dict[int, int] = {}
        self._trees = [[_Trees(grid) for grid in precinct] for precinct in layout.precincts]
        # No valid header is longer than this, so only that much is turned into bits.
        self._longest = [16 + 12 * sum(len(grid.blocks) for grid in grids) for grids in layout.precincts]

    def read(self, precinct: int, layer: int, data: memoryview) -> tuple[int, list[Contribution]]:
        """The length of the header that starts `data`, and what it announces."""
        window = bytes(data[: self._longest[precinct]])
        bits, stuffed = _unstuff(window)
        found: list[Contribution] = []
        try:
            at = 1
            if bits[0] == "1":
                for trees in self._trees[precinct]:
                    at = self._read_grid(trees, layer, bits, at, found)
        except (IndexError, ValueError):
            raise Truncated from None
        for position in stuffed:
            if position > at:
                break
            at += 1
        length = (at + 7) // 8
        if length > len(window):
            raise Truncated
        return length, found

    def _read_grid(self, trees: "_Trees", layer: int, bits: str, at: int, found: list[Contribution]) -> int:
        length_bits, floors, settled, planes = self._length_bits, trees.floors, trees.settled, trees.planes
        for block, path in trees.leaves:
            width = length_bits.get(block)
            if width:
                at += 1
                if bits[at - 1] == "0":
                    continue
            else:
                floor = 0
                for node in path:
                    if floors[node] > floor:
                        floor = floors[node]
                    while floor <= layer and not settled[node]:
                        if bits[at] == "1":
                            settled[node] = True
                        else:
                            floor += 1
                        at += 1
                    floors[node] = floor
                    if floor > layer:
                        break
                if floor > layer:
                    continue
                floor = 0
                for node in path:
                    if planes[node] < 0:
                        stop = bits.index("1", at)
                        planes[node] = floor + stop - at
                        at = stop + 1
                    floor = planes[node]
                self.zero_planes[block] = floor
                width = 3
            if bits[at] == "0":
                passes, at = 1, at + 1
            elif bits[at + 1] == "0":
                passes, at = 2, at + 2
            elif (code := int(bits[at + 2 : at + 4], 2)) < 3:
                passes, at = 3 + code, at + 4
            elif (code := int(bits[at + 4 : at + 9], 2)) < 31:
                passes, at = 6 + code, at + 9
            else:
                passes, at = 37 + int(bits[at + 9 : at + 16], 2), at + 16
            stop = bits.index("0", at)
            length_bits[block] = width = width + stop - at
            at = stop + width + passes.bit_length()
            found.append((block, passes, int(bits[stop + 1 : at], 2)))
        return at


class _Trees:
    """What has been learnt so far of a grid's inclusion and zero-plane trees."""

    def __init__(self, grid: Grid) -> None:
        leaves, nodes = paths(grid.columns, grid.rows)
        self.leaves = list(zip(grid.blocks, leaves, strict=True))
        self.floors = [0] * nodes
        self.settled = [False] * nodes
        self.planes = [-1] * nodes


def write_header(precinct: tuple[Grid, ...], blocks: Mapping[int, Block]) -> bytes:
    """The header of a first-layer packet that carries those of `blocks` which lie in the precinct."""
    bits = ["1"]
    for grid in precinct:
        members = [blocks.get(number) for number in grid.blocks]
        inclusion = TagTreeWriter(grid.columns, grid.rows, [int(block is None) for block in members])
        depths = [block.zero_planes if block else MAX_ZERO_PLANES for block in members]
        planes = TagTreeWriter(grid.columns, grid.rows, depths)
        for leaf, block in enumerate(members):
            bits.append(inclusion.bits(leaf, 1))
            if block:
                usual = 2 + block.passes.bit_length()
                width = max(usual, len(block.data).bit_length())
                bits.append(planes.bits(leaf, MAX_ZERO_PLANES + 1))
                bits.append(f"{_passes_code(block.passes)}{'1' * (width - usual)}0{len(block.data):0{width}b}")
    return _stuff("".join(bits))


def _passes_code(passes: int) -> str:
    if passes < 3:
        return "0" if passes == 1 else "10"
    if passes < 6:
        return f"11{passes - 3:02b}"
    return f"1111{passes - 6:05b}" if passes < 37 else f"111111111{passes - 37:07b}"


def _unstuff(data: bytes) -> tuple[str, list[int]]:
    """The bits of `data` without the one stuffed after each 0xFF, and where those were."""
    bits = bin(int.from_bytes(b"\1" + data))[3:]
    if 0xFF not in data:
        return bits, []
    stuffed, index = [], -1
    while (index := data.find(0xFF, index + 1)) >= 0:
        stuffed.append(8 * index + 8)
    ends = [-1, *stuffed, len(bits)]
    return "".join([bits[ends[i] + 1 : ends[i + 1]] for i in range(len(stuffed) + 1)]), stuffed


def _stuff(bits: str) -> bytes:
    out = bytearray()
    at, width = 0, 8
    while at < len(bits) or width == 7:
        out.append(int(bits[at : at + width].ljust(width, "0"), 2))
        at += width
        width = 7 if out[-1] == 0xFF else 8
    return bytes(out)
