"""What every datagram starts and ends with."""

import binascii
import enum
import zlib

from ..binary import Cursor
from ..errors import FormatError, VersionError
from ..spec import MIN_PACKET_SIZE

MAGIC = 0x57
VERSION = 2  # the newest; each kind of datagram bears the version that brought it
FRAME_BYTES = 6
TOKEN_BYTES = 12
COMPACT_MARK = 0b10  # the top bits of a compact packet, which stand for its version too
FIRST_BYTE = rb"[\x57\x80-\xbf]"  # a pattern for either


class Kind(enum.IntEnum):
    NOTICE = 0  # the same in every version
    REQUEST = 1
    DATA = 2
    STATUS = 3
    SEALED = 4
    SEGMENT = 5
    REPAIR = 6
    LISTING = 7
    PICTURE = 8  # 8 + n is a packet of a picture in scheme n
    OFFER = 13
    VIDEO = 14  # a packet of the orb-dct scheme


PIECE_KINDS = frozenset({Kind.SEGMENT, Kind.REPAIR})
_VERSION_OF = [2 if kind in PIECE_KINDS or kind >= Kind.OFFER else 1 for kind in range(16)]


def lead(kind: int) -> bytes:
    return bytes([MAGIC, _VERSION_OF[kind] << 4 | kind])


def frame(kind: int, body: bytes) -> bytes:
    data = lead(kind) + body
    return data + zlib.crc32(data).to_bytes(4)


def compact_frame(content: bytes) -> bytes:
    """The checksum is inverted, or zeros after it would pass for part of the packet."""
    return content + (binascii.crc_hqx(content, 0xFFFF) ^ 0xFFFF).to_bytes(2)


def is_compact(datagram: bytes) -> bool:
    """Whether it is an intact compact packet."""
    marked = FRAME_BYTES < len(datagram) < MIN_PACKET_SIZE and datagram[0] >> 6 == COMPACT_MARK
    return marked and compact_frame(datagram[:-2]) == datagram


def looks_like_datagram(data: bytes) -> bool:
    """Ours, though perhaps damaged, rather than another program's."""
    if len(data) < FRAME_BYTES or data[0] != MAGIC:
        return is_compact(data)
    return data[:2] == lead(data[1] & 15) or data[1] & 15 == Kind.NOTICE or is_intact(data)


def kind_of(datagram: bytes) -> int:
    if is_compact(datagram):
        return Kind.PICTURE
    if len(datagram) < FRAME_BYTES or datagram[0] != MAGIC:
        raise FormatError("not a Stillwire datagram")
    version, kind = divmod(datagram[1], 16)
    if version > VERSION and kind != Kind.NOTICE:
        raise VersionError(f"wire version {version}, but this release speaks version {VERSION}")
    if version != _VERSION_OF[kind] and kind != Kind.NOTICE:
        raise FormatError("a kind of datagram that its version does not have")
    return kind


def is_intact(datagram: bytes) -> bool:
    return zlib.crc32(datagram[:-4]) == int.from_bytes(datagram[-4:])


def unframe(datagram: bytes) -> tuple[int, bytes]:
    # Checksum first: a damaged version byte is a lost packet, not another version.
    if not is_intact(datagram) or datagram[:1] != bytes([MAGIC]):
        raise FormatError("a damaged datagram")
    return kind_of(datagram), datagram[2:-4]


def read_token(cursor: Cursor) -> bytes:
    token = cursor.take(cursor.byte())
    if len(token) > TOKEN_BYTES:
        raise FormatError("a token is too long")
    return token
