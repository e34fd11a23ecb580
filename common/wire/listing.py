"""A sender's list of pictures, coded for the same transport as a picture."""

import zlib
from dataclasses import dataclass, replace

from ..binary import Cursor, bytes_text, sized, text_bytes, varint
from ..errors import FormatError
from ..pictures.picture import inflate
from ..protection.erasure import MAX_SHORT, Level, payload_room, width_for, width_within
from ..spec import MAX_PACKETS, Spec
from .frame import Kind
from .packet import CodedPicture, Received
from .stream import PartialStream

_MAX_LISTING_BYTES = 256 << 20
STAMP_BYTES = 4


@dataclass(frozen=True)
class Entry:
    name: str
    size_bytes: int
    modified: int  # seconds since 1970
    stamp: bytes = b""  # changes when the file does. Only a mirror's listing has it, from release 1.2 on.


def exact_listing(spec: Spec) -> Spec:
    """Asks for one by an option that every release knows, and that means nothing else to a listing."""
    return replace(spec, slow_link=True)


def is_exact_listing(spec: Spec) -> bool:
    return spec.slow_link


def listing_bytes(entries: list[Entry]) -> bytes:
    rows = (sized(text_bytes(entry.name)) + varint(entry.size_bytes, entry.modified) for entry in entries)
    stamps = b"".join(entry.stamp.ljust(STAMP_BYTES, b"\0") for entry in entries)
    return sized(zlib.compress(b"".join(rows))) + (sized(stamps) if any(stamps) else b"")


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
    outer, entries = Cursor(data), list[Entry]()
    cursor = Cursor(inflate(outer.sized(), _MAX_LISTING_BYTES))
    stamps = outer.sized() if outer.position < len(data) else b""
    while cursor.position < len(cursor.data):
        stamp = stamps[len(entries) * STAMP_BYTES : (len(entries) + 1) * STAMP_BYTES]
        entries.append(Entry(bytes_text(cursor.sized()), cursor.varint(), cursor.varint(), stamp))
    return entries
