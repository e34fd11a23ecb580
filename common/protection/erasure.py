"""One level of protection: `count` source symbols of `width` bytes, and endless repair symbols."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import raptorq

from ..binary import varint
from . import reed_solomon
from .galois import FIELD_SIZE

_FIXED_HEADER_BYTES = 13  # of a packet: the frame, the picture id and the number
COMPACT_OVERHEAD, MAX_COMPACT_PACKETS, MAX_COMPACT_FIRST_COUNT = 8, 1 << 12, 1 << 8
MAX_SHORT = 64  # Reed-Solomon's cost grows with the square of the count; above this RaptorQ takes over
_SPARE_SYMBOLS = 2  # RaptorQ fails about once in a million with these
# Within these the library uses one source block and no sub-blocks.
_BLOCK_SYMBOLS, _BLOCK_BYTES = 32768, 4 << 20


def payload_room(datagram_bytes: int, count: int, compact: bool = False) -> int:
    """What is left of a datagram for symbols, when no level has more than `count` source symbols."""
    if compact:
        return datagram_bytes - COMPACT_OVERHEAD
    return datagram_bytes - _FIXED_HEADER_BYTES - len(varint(count, count, datagram_bytes // 2))


def grain(count: int) -> int:
    """Widths are multiples of this."""
    return 2 if count <= MAX_SHORT else 8


def width_within(count: int, room: float) -> int:
    return int(room) // grain(count) * grain(count)


def width_for(count: int, size: float) -> int:
    """The least width that holds `size` bytes."""
    return max(1, int(-(-size // (count * grain(count))))) * grain(count)


class Level(NamedTuple):
    source_count: int
    width: int

    @property
    def capacity(self) -> int:
        return self.source_count * self.width

    @property
    def blocks(self) -> int:
        """RaptorQ blocks. Symbol i is number i // blocks of block i % blocks."""
        return max(-(-self.source_count // _BLOCK_SYMBOLS), -(-self.capacity // _BLOCK_BYTES))

    @property
    def enough(self) -> int:
        """How many symbols recover the level, given an even spread over its blocks."""
        return self.source_count + (0 if self.source_count <= MAX_SHORT else _SPARE_SYMBOLS * self.blocks)

    def symbols(self, data: bytes, numbers: Sequence[int]) -> np.ndarray:
        """As rows. Those below `source_count` are the data itself. RaptorQ's cost grows with the highest number."""
        count = self.source_count
        source = np.frombuffer(data.ljust(self.capacity, b"\0"), np.uint8).reshape(count, self.width)
        stop = max(numbers, default=0) + 1
        indices = np.array(numbers, np.intp) % (FIELD_SIZE if count <= MAX_SHORT else stop)
        out = np.empty((len(indices), self.width), np.uint8)
        repair = indices >= count
        out[~repair] = source[indices[~repair]]
        if count <= MAX_SHORT:
            out[repair] = reed_solomon.interpolate(range(count), source, indices[repair].tolist())
        elif repair.any():
            for block in range(self.blocks):
                rows = source[block :: self.blocks]
                encoder = raptorq.Encoder.with_defaults(rows.tobytes(), self.width)
                made = b"".join(encoder.get_encoded_packets(stop // self.blocks + 1 - len(rows)))
                chosen = repair & (indices % self.blocks == block)
                table = np.frombuffer(made, np.uint8).reshape(-1, self.width + 4)
                out[chosen] = table[indices[chosen] // self.blocks, 4:]
        return out

    def recover(self, payloads: Mapping[int, bytes], offset: int) -> tuple[np.ndarray, np.ndarray]:
        """The source symbols, and which of them are known, from payloads that hold a symbol at `offset`."""
        count, end = self.source_count, offset + self.width
        source, known = np.zeros((count, self.width), np.uint8), np.zeros(count, bool)
        present = [index for index in payloads if index < count]
        source[present] = self._rows([payloads[index][offset:end] for index in present])
        known[present] = True
        if len(present) == count or len(payloads) < count:
            return source, known
        if count <= MAX_SHORT:
            distinct = {index % FIELD_SIZE: index for index in payloads}
            points = sorted(distinct)[:count]
            if len(points) == count:
                rows = self._rows([payloads[distinct[point]][offset:end] for point in points])
                for row, point in zip(rows, points, strict=True):
                    if point < count:
                        source[point] = row
                missing = sorted(set(range(count)) - set(points))
                source[missing] = reed_solomon.interpolate(points, rows, missing)
                known[:] = True
            return source, known
        blocks = self.blocks
        for block in range(blocks):
            if known[block::blocks].all():
                continue
            decoder = raptorq.Decoder.with_defaults(len(known[block::blocks]) * self.width, self.width)
            for index in sorted(index for index in payloads if index % blocks == block):
                if data := decoder.decode((index // blocks).to_bytes(4) + payloads[index][offset:end]):
                    source[block::blocks], known[block::blocks] = self._rows([data]), True
                    break
        return source, known

    def _rows(self, pieces: list[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(pieces), np.uint8).reshape(-1, self.width)


Levels = tuple[Level, ...]


def capacity(levels: Sequence[Level]) -> int:
    return sum(level.capacity for level in levels)


class Tally:
    """Counts symbols as they come, to say how many more a level needs without decoding it."""

    def __init__(self, source_count: int, blocks: int, indices: Iterable[int] = ()) -> None:
        self._count, self.blocks = source_count, blocks
        self._sources = 0
        self._by_block: Counter[int] = Counter()
        for index in indices:
            self.add(index)

    def add(self, index: int) -> None:
        self._sources += index < self._count
        self._by_block[index % self.blocks] += 1

    @property
    def missing(self) -> int:
        if self._sources == self._count:
            return 0
        spare = 0 if self._count <= MAX_SHORT else _SPARE_SYMBOLS
        sizes = (len(range(block, self._count, self.blocks)) for block in range(self.blocks))
        return self.blocks * max(0, *(size + spare - self._by_block[b] for b, size in enumerate(sizes)))
