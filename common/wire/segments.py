"""The messages that version 2 adds: a stream's segments and repair symbols, and what a client says it holds."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..binary import Cursor, sized, varint
from ..errors import FormatError
from ..spans import Spans
from ..spec import MAX_CODED_BYTES
from .frame import Kind, frame, read_token

SHORT_TRANSFER_BYTES = 4
SEGMENT_OVERHEAD = 42  # the most that a segment or a repair symbol without a token adds to its payload
MAX_EARLIER_SIZES = 8
_ACKNOWLEDGEMENT_VERSION = 2
_VERY_SLOW_PACKET_SECONDS = 0.5


def symbol_bytes(datagram_bytes: int) -> int:
    return (datagram_bytes - SEGMENT_OVERHEAD) // 2 * 2


def packets_per_report(packet_seconds: float) -> int:
    """While none is lost. The slowest links are often half-duplex, where each report costs two turnarounds."""
    return 8 if packet_seconds > _VERY_SLOW_PACKET_SECONDS else 4


class StreamInfo(NamedTuple):
    """Sent with each piece until the client's reports show that it knows the stream."""

    length: int
    extends: int = 0  # the id of a shorter stream that the client holds, if this one starts with it
    serial: int = 0  # of the request that this piece answers without delay, or 0
    token: bytes = b""


class Piece(NamedTuple):
    """A segment: bytes of a stream from the offset `start`. Or a repair symbol over `symbols` symbols from `start`."""

    transfer: bytes  # without `info`, only its first bytes travel
    sequence: int
    picture_id: int
    start: int
    payload: bytes
    symbols: int = 0
    info: StreamInfo | None = None
    back_to_back: bool = False  # it left right behind the last, so their spacing shows the link's rate

    def to_bytes(self) -> bytes:
        transfer, sequence, picture_id, start, payload, symbols, info, back_to_back = self
        body = transfer[:SHORT_TRANSFER_BYTES] + picture_id.to_bytes(4)
        body += varint(4 * sequence + 2 * back_to_back + bool(info), start)
        if info:
            body += transfer[SHORT_TRANSFER_BYTES:] + varint(info.length, info.extends, info.serial)
            body += sized(info.token)
        if symbols:
            return frame(Kind.REPAIR, body + bytes([symbols]) + payload)
        return frame(Kind.SEGMENT, body + payload)

    @classmethod
    def parse(cls, kind: int, body: bytes) -> "Piece":
        cursor, info = Cursor(body), None
        transfer, picture_id = cursor.take(SHORT_TRANSFER_BYTES), int.from_bytes(cursor.take(4))
        (sequence, bits), start = divmod(cursor.varint(), 4), cursor.varint()
        if bits & 1:
            transfer += cursor.take(SHORT_TRANSFER_BYTES)
            info = StreamInfo(cursor.varint(), cursor.varint(), cursor.varint(), read_token(cursor))
        count = cursor.byte() if kind == Kind.REPAIR else 0
        if sequence >> 31 or (info and not 0 < info.length <= MAX_CODED_BYTES) or (kind == Kind.REPAIR and not count):
            raise FormatError("a segment with impossible numbers")
        return cls(transfer, sequence, picture_id, start, cursor.rest(), count, info, bool(bits & 2))


class Acknowledgement(NamedTuple):
    """Follows a request's query, where version 1 has padding."""

    settled: int = 0  # each sequence number below this has arrived or is lost
    end: int = 0  # of the last bytes accounted for
    gaps: tuple[tuple[int, int], ...] = ()  # the earliest ranges before `end` that are wanted
    earlier_sizes: tuple[int, ...] = ()  # budgets of this picture that were fetched before, rising
    deadline: float = 0.0  # seconds until the client stops listening, or 0

    def wanted(self, length: int) -> Spans:
        return [
            (start, min(end, length)) for start, end in (*self.gaps, (self.end, length)) if start < min(end, length)
        ]

    def to_bytes(self) -> bytes:
        edges = [0, *(edge for gap in self.gaps for edge in gap), self.end]
        steps = [after - before for before, after in pairwise(edges)]
        sizes = varint(len(self.earlier_sizes), *self.earlier_sizes)
        return (
            bytes([_ACKNOWLEDGEMENT_VERSION])
            + varint(self.settled, math.ceil(1000 * self.deadline))
            + sizes
            + varint(len(self.gaps), *steps)
        )

    @classmethod
    def read(cls, cursor: Cursor) -> "Acknowledgement | None":
        """None for padding. A later version's is left unread too, so its client is served as version 1's are."""
        if cursor.position == len(cursor.data) or cursor.byte() != _ACKNOWLEDGEMENT_VERSION:
            return None
        settled, deadline = cursor.varint(), cursor.varint() / 1000
        sizes = tuple(cursor.varint() for _ in range(cursor.varint()))
        *edges, end = accumulate(cursor.varint() for _ in range(2 * cursor.varint() + 1))
        if len(sizes) > MAX_EARLIER_SIZES or list(sizes) != sorted(set(sizes)) or settled >> 31:
            raise FormatError("a request with impossible numbers")
        return cls(settled, end, tuple(zip(edges[::2], edges[1::2], strict=True)), sizes, deadline)
