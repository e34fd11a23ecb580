"""Packet files: a run of frames with no file header, so that they can be cut, joined and streamed."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

from ..errors import FormatError, VersionError
from ..spec import MAX_PACKET_SIZE
from .frame import MAGIC, is_intact
from .keys import KeyMismatch, Opener, Role
from .packet import Packet, parse_packet

FILE_VERSION = 1
FRAME_OVERHEAD = 4
_MARK = b"S"
_FRAME_START = re.compile(re.escape(_MARK) + b"(?=(.)(..)" + re.escape(bytes([MAGIC])) + b")", re.DOTALL)
_READ_BYTES = 1 << 16


def frame_packet(datagram: bytes, padded_to: int = 0) -> bytes:
    return (_MARK + bytes([FILE_VERSION]) + len(datagram).to_bytes(2) + datagram).ljust(padded_to, b"\0")


class PacketReader:
    """Finds the intact packets among whatever else a file holds."""

    def __init__(self, key: bytes | None) -> None:
        self._opener = Opener(key, Role.ONE_WAY)
        self.damaged = 0
        self._causes: Counter[str] = Counter()

    def why_empty(self) -> str:
        """The likeliest reason why no packet was found."""
        return self._causes.most_common(1)[0][0] if self._causes else "it holds no intact Stillwire packets"

    def read(self, file: BinaryIO) -> Iterator[Packet]:
        data, ended = b"", False
        while not ended:
            piece = file.read1(_READ_BYTES) if hasattr(file, "read1") else file.read(_READ_BYTES)
            data, ended, at = data + piece, not piece, 0
            while match := _FRAME_START.search(data, at):
                start, length = match.start() + FRAME_OVERHEAD, int.from_bytes(match[2])
                if length <= MAX_PACKET_SIZE and start + length > len(data) and not ended:
                    at = match.start()
                    break
                packet = self._open(match[1][0], data[start : start + length]) if length <= MAX_PACKET_SIZE else None
                # A bad frame's length cannot be trusted, so the search goes on from inside it.
                at = start + length if packet else match.end()
                if packet:
                    yield packet
            else:
                at = max(at, len(data) - FRAME_OVERHEAD)
            data = data[at:]

    def _open(self, version: int, datagram: bytes) -> Packet | None:
        try:
            if version != FILE_VERSION:
                if is_intact(datagram) and len(datagram) > FRAME_OVERHEAD:
                    self._causes[f"it is in format version {version}; this release reads {FILE_VERSION}"] += 1
                return None
            return parse_packet(self._opener.open(datagram))
        except KeyMismatch as error:
            self._causes[str(error)] += 1
        except VersionError as error:
            if is_intact(datagram):
                self._causes[f"it uses {error}"] += 1
        except FormatError:
            pass
        self.damaged += 1
        return None


def looks_like_packets(path: str) -> bool:
    with open(path, "rb") as file:
        return bool(_FRAME_START.match(file.read(8)))
