"""Finding packets in a file or a stream, in whichever framing it has."""

import io
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

from .. import spans
from ..errors import FormatError, NothingToShowError, VersionError
from ..spans import Spans
from ..wire.frame import is_intact
from ..wire.keys import KeyMismatch, Opener, Role
from ..wire.packet import Packet, parse_packet
from .bare import BareScanner
from .hex_log import HexScanner
from .kiss import KissScanner
from .swp import FILE_VERSION, FrameScanner, starts_with_frame

READ_BYTES = 1 << 16


class PacketReader:
    """Every framing is tried, and the packets' checksums say which is right. A packet may come twice."""

    def __init__(self, key: bytes | None) -> None:
        self._opener = Opener(key, Role.ONE_WAY)
        self._frames = FrameScanner()
        self._scanners: tuple[FrameScanner | KissScanner | HexScanner | BareScanner, ...] = (
            self._frames,
            KissScanner(),
            HexScanner(self._is_packet),
            BareScanner(self._is_packet),
        )
        self._intact: Counter[object] = Counter()
        self._damaged: Counter[object] = Counter()
        self._covered, self._suspects = Spans(), list[int]()  # by intact frames, and where the others start
        self._causes: Counter[str] = Counter()
        self._other_wire: VersionError | None = None

    @property
    def found(self) -> bool:
        return bool(self._intact)

    @property
    def damaged(self) -> int:
        """In the framing that gave the most."""
        best = next((scanner for scanner, _ in self._intact.most_common(1)), None)
        if best is self._frames:  # a packet's own bytes may look like the start of a frame
            return sum(not spans.covers(self._covered, start, start + 1) for start in self._suspects)
        return self._damaged[best]

    @property
    def other_version(self) -> bool:
        return bool(self._frames.other_version or self._other_wire)

    def why_empty(self, otherwise: str = "it holds no intact Stillwire packets") -> str:
        """The likeliest reason why no packet was found."""
        if version := self._frames.other_version:
            return f"it is in format version {version}; this release reads {FILE_VERSION}"
        if self._other_wire:
            return f"it uses {self._other_wire}"
        return self._causes.most_common(1)[0][0] if self._causes else otherwise

    def read(self, file: BinaryIO) -> Iterator[Packet]:
        while piece := file.read(READ_BYTES):
            yield from self.feed(piece)
        yield from self.feed(b"")

    def feed(self, piece: bytes) -> Iterator[Packet]:
        """An empty piece ends the stream."""
        for scanner in self._scanners:
            for datagram in scanner.feed(piece):
                packet = self.open(datagram)
                (self._intact if packet else self._damaged)[scanner] += 1
                if scanner is self._frames:
                    self._note_frame(bool(packet))
                if packet:
                    yield packet

    def _note_frame(self, is_intact: bool) -> None:
        if is_intact:
            spans.add(self._covered, *self._frames.span)
        else:
            self._suspects.append(self._frames.span[0])

    def _is_packet(self, datagram: bytes) -> bool:
        try:
            return bool(parse_packet(self._opener.open(datagram)))
        except KeyMismatch as error:
            self._causes[str(error)] += 1
            return False
        except FormatError:
            return False

    def open(self, datagram: bytes) -> Packet | None:
        try:
            return parse_packet(self._opener.open(datagram))
        except KeyMismatch as error:
            self._causes[str(error)] += 1
        except VersionError as error:
            if is_intact(datagram):
                self._other_wire = error
        except FormatError:
            pass
        return None


def packets_among(pieces: list[bytes], key: bytes | None) -> list[Packet]:
    """Each piece is a datagram, a frame or a whole file. There is at least one packet, or an error says why not."""
    reader, packets, others = PacketReader(key), [], []
    for piece in pieces:
        if packet := reader.open(piece):
            packets.append(packet)
        else:
            others.append(piece)
    packets += reader.read(io.BytesIO(b"".join(others)))
    if packets:
        return packets
    if reader.other_version:
        raise VersionError(f"these packets cannot be read: {reader.why_empty()}")
    raise NothingToShowError(f"nothing to show yet: {reader.why_empty('no intact packet has arrived')}")


def looks_like_packets(path: str) -> bool:
    with open(path, "rb") as file:
        return starts_with_frame(file.read(8))
