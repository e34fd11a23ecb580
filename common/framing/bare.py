"""Packets with nothing between them, as a program writes those of `stillwire.encode`."""

import re
from collections.abc import Callable, Iterator

from ..spec import MAX_PACKET_SIZE
from ..wire.frame import FIRST_BYTE, FRAME_BYTES

_START = re.compile(FIRST_BYTE)
_PATIENCE_BYTES = 4 * MAX_PACKET_SIZE  # with no packet in so many, the file is of another kind


class BareScanner:
    """A packet ends where its checksum comes out right. The file must start with one."""

    def __init__(self, is_packet: Callable[[bytes], bool]) -> None:
        self._is_packet, self._data = is_packet, b""
        self._lead, self._length, self._tried, self._skipped = b"", 0, 0, 0

    def feed(self, piece: bytes) -> Iterator[bytes]:
        """An empty piece ends the file."""
        data, at = self._data + piece, 0
        while at < len(data) and self._skipped < _PATIENCE_BYTES:
            if length := self._length_at(data, at):
                yield data[at : at + length]
                self._lead, self._length, self._skipped = data[at : at + 2], length, 0
            elif piece and len(data) - at < MAX_PACKET_SIZE and _START.match(data, at):
                break
            else:
                following = data.find(self._lead, at + 1) if self._lead else -1
                length = (len(data) if following < 0 else following) - at
                self._skipped += length if self._lead else _PATIENCE_BYTES
            at, self._tried = at + length, 0
        self._data = data[at:] if self._skipped < _PATIENCE_BYTES else b""

    def _length_at(self, data: bytes, at: int) -> int:
        if not _START.match(data, at):
            return 0
        if self._length and self._is_packet(data[at : at + self._length]):
            return min(self._length, len(data) - at)
        reach = min(len(data), at + MAX_PACKET_SIZE)
        ends = (match.start() for match in _START.finditer(data, at + max(FRAME_BYTES, self._tried), reach))
        self._tried = reach - at
        return next((end - at for end in (*ends, reach) if self._is_packet(data[at:end])), 0)
