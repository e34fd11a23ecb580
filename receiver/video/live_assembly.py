"""Live video's stream, put together a block of symbols at a time, and cut into frames. No I/O.

Invariant: frames come out in order, with none missing, from a stream's first.
"""

from collections import deque

from ...common import spans
from ...common.binary import Cursor
from ...common.errors import FormatError
from ...common.protection.window_code import BLOCK_SYMBOLS
from ...common.spans import Spans
from ...common.wire.live import MAX_FRAME_BYTES, LiveFrame
from ...common.wire.segments import Piece, symbol_bytes
from ...common.wire.stream import PartialStream
from ..transfer.assembly import Assembly


class LiveAssembly(Assembly):
    def __init__(self, datagram_bytes: int) -> None:
        super().__init__()
        self.frames: deque[LiveFrame] = deque()
        self._width = symbol_bytes(datagram_bytes)
        self._block_bytes = BLOCK_SYMBOLS * self._width
        self._blocks: dict[int, PartialStream] = {}
        self._id = self._read_until = 0
        self._begun = bytearray()  # of the next frame

    @property
    def picture_id(self) -> int:
        return self._id

    @property
    def has_begun(self) -> bool:
        return bool(self._id)

    def accept(self, piece: Piece) -> bool:
        if piece.picture_id != self._id:
            if piece.info is None:
                return False
            self._id, self._blocks, self._read_until, self._begun = piece.picture_id, {}, 0, bytearray()
        block, offset = divmod(piece.start * self._width if piece.symbols else piece.start, self._block_bytes)
        if (
            len(piece.payload) > self._width
            or offset % self._width
            or block * self._block_bytes > self._read_until + 2 * MAX_FRAME_BYTES
        ):
            raise FormatError("a segment that does not fit its video")
        if block < self._read_until // self._block_bytes:
            return False
        stream = self._blocks.get(block) or self._blocks.setdefault(block, PartialStream(self._id, self._block_bytes))
        self.bytes_received, payload = self.bytes_received + len(piece.payload), piece.payload.ljust(self._width, b"\0")
        if piece.symbols:
            stream.add_repair(piece.sequence, offset // self._width, piece.symbols, payload)
        else:
            stream.add(offset, payload)
        self._read_on()
        return bool(self.frames)

    def _accounted_for(self) -> Spans:
        later = (
            (number * self._block_bytes + start, number * self._block_bytes + end)
            for number, block in self._blocks.items()
            for start, end in block.accounted_for()
        )
        return spans.merged([(0, self._read_until), *later])

    def _read_on(self) -> None:
        while True:
            number, offset = divmod(self._read_until, self._block_bytes)
            if number not in self._blocks or not spans.covers(self._blocks[number].known, offset, offset + self._width):
                return
            self._begun += self._blocks[number].data[offset : offset + self._width]
            self._read_until += self._width
            if offset + self._width == self._block_bytes:
                del self._blocks[number]
            cursor = Cursor(bytes(self._begun[:8]))
            if (end := cursor.varint() + cursor.position) > MAX_FRAME_BYTES:
                raise FormatError("a frame is too long")
            if len(self._begun) >= end:
                record, self._begun = bytes(self._begun[cursor.position : end]), bytearray()
                self.frames.append(LiveFrame.parse(record))
