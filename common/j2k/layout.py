"""The geometry of a one-tile codestream, and the main header that follows from it (T.800 annexes A, B)."""

import struct
from dataclasses import dataclass
from functools import cached_property

from ..errors import FormatError

COMPONENTS = {"L": 1, "LA": 2, "RGB": 3, "RGBA": 4, "I;16": 1, "CMYK": 4}
MAX_LEVELS = 8
MAX_BLOCKS = 1 << 19
GUARD_BITS = 2
LL, HL, LH, HH = range(4)

_PRECINCT_BITS = 15
# The 9/7 step sizes that OpenJPEG writes for 8-bit samples, by decomposition level.
_LOW_STEPS = (0x4000, 0x4824, 0x5F52, 0x6738, 0x6F20, 0x7720, 0x7F20, 0x8700, 0x8F00)
_EDGE_STEPS = (0, 0x57D3, 0x5005, 0x6750, 0x6F00, 0x76F0, 0x7EE0, 0x86C0, 0x8E80)
_CORNER_STEPS = (0, 0x5762, 0x5047, 0x6768, 0x6EE0, 0x76C0, 0x7EA0, 0x8680, 0x8E80)


def ceil_div(value: int, divisor: int) -> int:
    return -(-value // divisor)


def natural_levels(width: int, height: int, wanted: int | None = None) -> int:
    """Levels that leave a lowest band about 16 samples across, or as many of `wanted` as fit."""
    if wanted is None:
        wanted = max(width, height, 64).bit_length() - 5
    return min(wanted, MAX_LEVELS, min(width, height).bit_length() - 1)


@dataclass(frozen=True)
class Band:
    """One subband of one component. Its codeblocks are numbered row by row from `first`."""

    component: int
    level: int
    orientation: int
    width: int
    height: int
    columns: int
    rows: int
    first: int

    @property
    def blocks(self) -> range:
        return range(self.first, self.first + self.columns * self.rows)


@dataclass(frozen=True)
class Grid:
    """The codeblocks of one band inside one precinct."""

    columns: int
    rows: int
    blocks: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    width: int
    height: int
    mode: str
    levels: int
    block_bits: int = 6
    reversible: bool = False
    unmixed: bool = False  # no colour transform, even where there could be one
    gain_bits: int = 0  # for decoding only: samples come out larger by so many bits. At most 5.

    def __post_init__(self) -> None:
        fits = self.levels <= MAX_LEVELS and min(self.width, self.height) >> self.levels > 0
        if not fits or not 2 <= self.block_bits <= 6 or self.block_count > MAX_BLOCKS:
            raise FormatError("impossible JPEG 2000 parameters")

    @property
    def components(self) -> int:
        return COMPONENTS[self.mode]

    @property
    def depth(self) -> int:
        return 16 if self.mode == "I;16" else 8

    @property
    def mixes_colours(self) -> bool:
        """Pillow offers the colour transform only for three components; codec.py does the lossy one for four."""
        return not self.unmixed and (self.mode == "RGB" or (self.mode == "RGBA" and not self.reversible))

    @property
    def raw_bytes(self) -> int:
        return self.width * self.height * self.components * self.depth // 8

    @property
    def block_count(self) -> int:
        return self.bands[-1].blocks.stop

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """In stream order: by resolution, then component, then orientation."""
        bands = []
        first, side = 0, 1 << self.block_bits
        for resolution in range(self.levels + 1):
            level = min(self.levels, self.levels + 1 - resolution)
            for component in range(self.components):
                for orientation in (HL, LH, HH) if resolution else (LL,):
                    half = 1 << level >> 1
                    width = ceil_div(self.width - half * (orientation & 1), 1 << level)
                    height = ceil_div(self.height - half * (orientation >> 1), 1 << level)
                    columns, rows = ceil_div(width, side), ceil_div(height, side)
                    bands.append(Band(component, level, orientation, width, height, columns, rows, first))
                    first += columns * rows
        return tuple(bands)

    @cached_property
    def precincts(self) -> tuple[tuple[Grid, ...], ...]:
        """What each JPEG 2000 packet of one layer covers, in LRCP order."""
        precincts = []
        for start, band in enumerate(self.bands):
            if band.orientation > HL:
                continue
            detail = int(band.orientation == HL)
            group = self.bands[start : start + 1 + 2 * detail]
            span = 1 << (_PRECINCT_BITS - detail - self.block_bits)
            reach = 1 << (_PRECINCT_BITS + band.level - detail)
            for y in range(ceil_div(self.height, reach)):
                for x in range(ceil_div(self.width, reach)):
                    precincts.append(tuple(_grid(member, x, y, span) for member in group))
        return tuple(precincts)

    def step_size(self, band: Band) -> int:
        """The band's quantiser as QCD holds it: exponent in the top 5 of 16 bits."""
        if self.reversible:
            return (self.depth + band.orientation.bit_count()) << 11
        table = (_LOW_STEPS, _EDGE_STEPS, _EDGE_STEPS, _CORNER_STEPS)[band.orientation]
        return table[band.level] + ((self.depth - 8 - self.gain_bits) << 11)

    def orthonormal_step(self, band: Band) -> float:
        """The same for a lossy stream, in the units of wavelet.py."""
        exponent, mantissa = divmod(self.step_size(band), 1 << 11)
        return 2.0 ** (self.depth + band.level - exponent) * (1 + mantissa / (1 << 11))

    def bit_planes(self, band: Band) -> int:
        return GUARD_BITS + self.gain_bits + (self.step_size(band) >> 11) - 1

    def main_header(self, layers: int) -> bytes:
        """SOC, SIZ, COD and QCD."""
        extent = (self.width, self.height, 0, 0)
        size = struct.pack(">H8IH", 0, *extent, *extent, self.components)
        size += bytes([self.depth - 1, 1, 1]) * self.components
        style = struct.pack(">BBHB", 0, 0, layers, self.mixes_colours)
        style += bytes([self.levels, self.block_bits - 2, self.block_bits - 2, 0, self.reversible])
        steps = [self.step_size(band) for band in self.bands if band.component == 0]
        if self.reversible:
            quantisation = bytes([GUARD_BITS << 5, *(step >> 8 for step in steps)])
        else:
            quantisation = struct.pack(f">B{len(steps)}H", GUARD_BITS + self.gain_bits << 5 | 2, *steps)
        segments = ((0xFF51, size), (0xFF52, style), (0xFF5C, quantisation))
        return b"\xff\x4f" + b"".join(struct.pack(">HH", m, len(body) + 2) + body for m, body in segments)

    def codestream(self, layers: int, pieces: list[bytes]) -> bytes:
        """A whole codestream around the JPEG 2000 packets in `pieces`."""
        tile = struct.pack(">HHHIBBH", 0xFF90, 10, 0, 14 + sum(map(len, pieces)), 0, 1, 0xFF93)
        return b"".join([self.main_header(layers), tile, *pieces, b"\xff\xd9"])


def _grid(band: Band, x: int, y: int, span: int) -> Grid:
    columns = range(x * span, min((x + 1) * span, band.columns))
    rows = range(y * span, min((y + 1) * span, band.rows))
    return Grid(len(columns), len(rows), tuple(band.first + r * band.columns + c for r in rows for c in columns))
