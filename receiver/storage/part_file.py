"""The format of a stored part: a description of a stream, then its bytes in the order in which they came.

Records are only ever appended, and each has a checksum, so a file that is cut or damaged gives what is intact.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ...common.binary import Cursor, sized, varint
from ...common.errors import FormatError, StillwireError
from ...common.spec import MAX_CODED_BYTES, Spec
from ...common.wire.segments import MAX_EARLIER_SIZES
from ...common.wire.stream import PartialStream

_MARK = b"stillwire-part-1\n"
_RECORD_BYTES = 1 << 14


class Part(NamedTuple):
    stream: PartialStream
    spec: Spec
    earlier_sizes: tuple[int, ...]


def description(part: Part) -> bytes:
    sizes = varint(len(part.earlier_sizes), *part.earlier_sizes)
    return _MARK + _record(varint(part.stream.picture_id, part.stream.length) + sizes + part.spec.to_bytes(), 0)


def records(stream: PartialStream, start: int, end: int) -> Iterator[bytes]:
    for offset in range(start, end, _RECORD_BYTES):
        yield _record(varint(offset) + stream.data[offset : min(end, offset + _RECORD_BYTES)], stream.picture_id)


def parse_part(data: bytes) -> tuple[Part, bool]:
    """The part, and whether all of the file was intact."""
    if not data.startswith(_MARK):
        raise FormatError("not a stored part of this version")
    file = Cursor(data, len(_MARK))
    head = _read_record(file, 0)
    picture_id, length = head.varint(), head.varint()
    sizes = tuple(head.varint() for _ in range(head.varint()))
    if not 0 < length <= MAX_CODED_BYTES or not 0 < picture_id < 1 << 32 or len(sizes) > MAX_EARLIER_SIZES:
        raise FormatError("a stored part with impossible numbers")
    part = Part(PartialStream(picture_id, length), Spec.read(head), sizes)
    with suppress(StillwireError):
        while file.position < len(data):
            record = _read_record(file, picture_id)
            part.stream.add(record.varint(), record.rest())
        return part, True
    return part, False


def _record(body: bytes, seed: int) -> bytes:
    return sized(body) + zlib.crc32(body, seed).to_bytes(4)


def _read_record(file: Cursor, seed: int) -> Cursor:
    body = file.sized()
    if file.take(4) != zlib.crc32(body, seed).to_bytes(4):
        raise FormatError("a damaged record")
    return Cursor(body)
