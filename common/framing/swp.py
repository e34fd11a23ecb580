"""Frames that state their length. There is no file header, so they can be cut, joined and streamed."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..spec import MAX_PACKET_SIZE
from ..wire.frame import FIRST_BYTE, is_intact
from . import parity

FILE_VERSION = 1
FRAME_OVERHEAD = 4
_MARK = b"S"
_NEAR_MARKS = [(int.from_bytes(parity.MARK) ^ 1 << bit >> 1).to_bytes(2) for bit in range(17)]  # one flip at most
_PLAIN_START = re.compile(_MARK + b"(?=..." + FIRST_BYTE + b"..)", re.DOTALL)
_PARITY_START = re.compile(b"(?:%b)(?=.....)" % b"|".join(map(re.escape, _NEAR_MARKS)), re.DOTALL)


def frame_packet(datagram: bytes) -> bytes:
    return _MARK + bytes([FILE_VERSION]) + len(datagram).to_bytes(2) + datagram


def starts_with_frame(data: bytes) -> bool:
    return bool(_PLAIN_START.match(data)) or data.startswith(parity.MARK)


class _Frame(NamedTuple):
    start: int  # of its datagram, in the stream
    end: int
    version: int
    header: parity.Header | None


class FrameScanner:
    """Any header may be a damaged one, so each is followed up by itself, and none holds back those after it."""

    def __init__(self) -> None:
        self.other_version: int | None = None
        self.span, self.framing_bytes = (0, 0), 0  # where the last frame lay in the stream, and what it added
        self._data, self._offset, self._searched = b"", 0, 0
        self._begun: list[_Frame] = []

    def feed(self, piece: bytes) -> Iterator[bytes]:
        self._data += piece
        frames, reached = sorted([*self._begun, *self._search()], key=_end), self._offset + len(self._data)
        self._begun = [frame for frame in frames if frame.end > reached]
        self._searched = max(self._searched, reached - parity.HEADER_BYTES + 1)
        data, offset = self._data, self._offset
        self._offset = min([self._searched, *(frame.start for frame in self._begun)])
        self._data = data[self._offset - offset :]
        for frame in frames[: len(frames) - len(self._begun)]:
            body = data[frame.start - offset : frame.end - offset]
            lead = parity.HEADER_BYTES if frame.header else FRAME_OVERHEAD
            self.span = frame.start - lead, frame.end
            self.framing_bytes = lead + (frame.header.parity if frame.header else 0)
            if frame.header:
                yield parity.correct(body, frame.header)
            elif frame.version == FILE_VERSION:
                yield body
            elif len(body) > FRAME_OVERHEAD and is_intact(body):
                self.other_version = frame.version

    def _search(self) -> Iterator[_Frame]:
        data, offset = self._data, self._offset
        for match in _PLAIN_START.finditer(data, self._searched - offset):
            at = match.start() + FRAME_OVERHEAD
            if 0 < (length := int.from_bytes(data[at - 2 : at])) <= MAX_PACKET_SIZE:
                yield _Frame(offset + at, offset + at + length, data[at - 3], None)
        for match in _PARITY_START.finditer(data, self._searched - offset):
            at = match.start() + parity.HEADER_BYTES
            header = parity.read_header(data[match.end() : at])
            if header and header.parity and parity.HEADER_BYTES < header.length <= MAX_PACKET_SIZE:
                yield _Frame(offset + at, offset + at + sum(header), FILE_VERSION, header)


def _end(frame: _Frame) -> int:
    return frame.end
