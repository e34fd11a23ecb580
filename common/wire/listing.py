"""A sender's list of pictures, coded for the same transport as a picture."""

import zlib
from dataclasses import dataclass

from ..binary import Cursor, bytes_text, sized, text_bytes, varint
from ..errors import FormatError
from ..pictures.picture import inflate
from ..protection.erasure import MAX_SHORT, Level, payload_room, width_for, width_within
from ..spec import MAX_PACKETS
from .frame import Kind
from .packet import CodedPicture, Received
from .stream import PartialStream

_MAX_LISTING_BYTES = 256 << 20


@dataclass(frozen=True)
class Entry:
    name: str
    size_bytes: int
    modified: int  # seconds since 1970


def listing_bytes(entries: list[Entry]) -> bytes:
    rows = (sized(text_bytes(entry.name)) + varint(entry.size_bytes, entry.modified) for entry in entries)
    return sized(zlib.compress(b"".join(rows)))


def code_listing(entries: list[Entry], datagram_bytes: int, over_tcp: bool) -> CodedPicture:
    data = listing_bytes(entries)
    if over_tcp:
        return CodedPicture(Kind.LISTING, (), b"", 0, data)
    count = -(-len(data) // width_within(MAX_SHORT + 1, payload_room(datagram_bytes, MAX_PACKETS)))
    return CodedPicture(Kind.LISTING, (Level(count, width_for(count, len(data))),), data, count)


def read_listing(received: Received | PartialStream | None, prefix: bytes) -> list[Entry]:
    data = prefix
    if isinstance(received, PartialStream):
        data = bytes(received.data)
    elif received:
        source, known = received.identity.first.recover(received.payloads, 0)
        if received.identity.kind != Kind.LISTING or not known.all():
            raise FormatError("the sender's listing is damaged")
        data = source.tobytes()
    cursor = Cursor(inflate(Cursor(data).sized(), _MAX_LISTING_BYTES))
    entries = []
    while cursor.position < len(cursor.data):
        entries.append(Entry(bytes_text(cursor.sized()), cursor.varint(), cursor.varint()))
    return entries
