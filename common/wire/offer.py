"""A camera's word that it has a picture, and the inbox's receipt. The inbox fetches it back along the same path."""

import enum
import hashlib
from typing import NamedTuple

from ..binary import Cursor, bytes_text, sized, tagged, text_bytes, varint
from ..errors import FormatError
from ..spec import MAX_CODED_BYTES, MAX_PACKET_SIZE, MIN_PACKET_SIZE
from .calls import Health, MoreRequest, Reply
from .frame import Kind, frame
from .held import Held

SESSION_BYTES, ORIGIN_BYTES, ACCOUNT_BYTES, ORDER_BYTES, BASELINE_BYTES = 4, 12, 6, 4, 8
OFFER_BYTES = 50  # at most, besides its two names and its note
NOTE_BYTES, HELD_BYTES = 48, 20  # at most; the second is what references add
MOST_UNANSWERED_BYTES = 2000  # that an inbox sends after a camera's last word; then it must offer again
_MOST_SERIAL = 1 << 35


def origin_of(file_hash: bytes, region: str = "") -> bytes:
    return hashlib.sha256(file_hash + region.encode()).digest()[:ORIGIN_BYTES]


class Purpose(enum.IntEnum):
    """All but the first come with no stream."""

    OFFER = 0
    ASK = 1  # whether the inbox has what the order would give
    VOUCH = 2  # the same, of a file that release 1.1's list calls delivered
    GREET = 3  # for the receipt alone
    UNREADABLE = 4  # from here to FAILED, the camera names a file that it cannot send
    EMPTY = 5
    DAMAGED = 6
    UNSUPPORTED = 7
    FAILED = 8
    CALL = 9  # to say how it is and to hear of requests, with no check of the inbox's files

    @classmethod
    def is_failure(cls, purpose: int) -> bool:
        return cls.UNREADABLE <= purpose <= cls.FAILED


class Note(NamedTuple):
    """What follows an offer from release 1.2 on. Release 1.1 does not read it."""

    purpose: int = Purpose.OFFER
    account: bytes = b""  # with `serial`, from the last receipt
    serial: int = 0
    order: bytes = b""  # a hash of how the picture is to be coded
    pixels: int = 0
    other_bytes: int = 0  # those of the stream that are not coded pixels
    exact: bool = False
    metadata: bool = False
    completes: bytes = b""  # the origin of this file before it grew
    baseline: bytes = b""  # with a greeting: a hash of the files that the camera leaves out
    held: Held | None = None  # what its stream is predicted from. The inbox is to keep it as a reference.
    health: Health | None = None
    reply: Reply = Reply()
    preview_bytes: int = 0  # the most that a preview is to have, or 0 for the usual

    def to_bytes(self) -> bytes:
        grade = varint(self.pixels << 2 | self.metadata << 1 | self.exact, self.other_bytes) if self.pixels else b""
        quote = self.account and self.account + varint(self.serial)
        fields = quote, self.order, grade, self.completes, self.baseline, self.held.to_bytes() if self.held else b""
        calls = self.health.to_bytes() if self.health else b"", self.reply.to_bytes(), _optional(self.preview_bytes)
        return varint(self.purpose) + tagged(dict(enumerate((*fields, *calls), 1)))

    @classmethod
    def read(cls, cursor: Cursor) -> "Note":
        purpose, fields = cursor.varint(), cursor.tagged()
        grade = Cursor(fields.get(3, b"\0\0"))
        pixels, other_bytes = grade.varint(), grade.varint()
        described = pixels >> 2, other_bytes, bool(pixels & 1), bool(pixels & 2)
        account, serial = _read_quote(fields.get(1, b""))
        order, completes, baseline = (fields.get(tag, b"")[:ORIGIN_BYTES] for tag in (2, 4, 5))
        calls = Health.parse(fields.get(7)), Reply.parse(fields.get(8)), _read_optional(fields.get(9))
        return cls(purpose, account, serial, order, *described, completes, baseline, Held.parse(fields.get(6)), *calls)


class Receipt(NamedTuple):
    """The text of an inbox's answer to a noted offer."""

    account: bytes  # the inbox's own name for its record of this camera. A new one means that the record was lost.
    serial: int  # counts the changes to that record
    lost: bytes = b""  # the origin of a picture that it needs again. Then `serial` is that loss's.
    baseline: bytes = b""  # the first that it was told
    had_it: bool = False  # nothing had to be fetched
    held: Held | None = None  # its references, if the offer spoke of any
    request: MoreRequest | None = None  # the first that the camera has not heard
    time: int = 0  # by the inbox's clock, for a camera with a budget

    def to_text(self) -> str:
        quote = self.account + varint(self.serial)
        fields = quote, self.lost, self.baseline, b"\1" * self.had_it, self.held.to_bytes() if self.held else b""
        calls = self.request.to_bytes() if self.request else b"", _optional(self.time)
        return bytes_text(tagged(dict(enumerate((*fields, *calls), 1))))

    @classmethod
    def parse(cls, text: str) -> "Receipt | None":
        """None from an inbox of release 1.1."""
        try:
            fields = Cursor(text_bytes(text)).tagged()
            later = Held.parse(fields.get(5)), MoreRequest.parse(fields.get(6)), _read_optional(fields.get(7))
            account, serial = _read_quote(fields[1])
            return cls(account, serial, fields.get(2, b""), fields.get(3, b""), 4 in fields, *later)
        except (FormatError, KeyError):
            return None


def _optional(number: int) -> bytes:
    return varint(number) if number else b""


def _read_optional(data: bytes | None) -> int:
    return Cursor(data).varint() if data else 0


def _read_quote(data: bytes) -> tuple[bytes, int]:
    cursor = Cursor(data)
    return (cursor.take(ACCOUNT_BYTES), cursor.varint() % _MOST_SERIAL) if data else (b"", 0)


class Holding(enum.IntEnum):
    """The value of the status that answers an offer."""

    PREVIEW = 0
    WHOLE = 1
    NOTHING = 2  # only where no stream was offered


class Offer(NamedTuple):
    transfer: bytes  # the camera's session, then a count; the inbox's answer bears it
    picture_id: int
    length: int
    origin: bytes  # a hash of the original, the same however it is coded
    camera: str
    name: str
    packet_size: int
    rate: int = 0  # of the link, in bits a second, if the camera was told it
    preview: bool = False  # only the start is offered, for now
    is_original: bool = False  # the stream holds the very file
    note: Note | None = None
    has_long_handle: bool = False  # from release 1.2 on
    station: int = 0  # that it calls on a radio, or 0 for any

    @property
    def handle(self) -> str:
        """The name by which the inbox asks for it."""
        return self.transfer[:SESSION_BYTES].hex() * self.has_long_handle + self.short_handle

    @property
    def short_handle(self) -> str:
        """Release 1.1's, which another camera or another run may have too."""
        return self.transfer[SESSION_BYTES:].hex().lstrip("0")

    def to_bytes(self) -> bytes:
        flags = self.preview + 2 * self.is_original + 4 * bool(self.note) + 8 * self.has_long_handle + 16 * self.station
        numbers = varint(flags, self.length, self.packet_size, self.rate)
        rest = (
            sized(text_bytes(self.camera)) + sized(text_bytes(self.name)) + (self.note.to_bytes() if self.note else b"")
        )
        return frame(Kind.OFFER, self.transfer + self.picture_id.to_bytes(4) + self.origin + numbers + rest)

    @classmethod
    def read(cls, transfer: bytes, picture_id: int, cursor: Cursor) -> "Offer":
        origin = cursor.take(ORIGIN_BYTES)
        flags, length, packet_size, rate = (cursor.varint() for _ in range(4))
        if not 0 < length <= MAX_CODED_BYTES or not MIN_PACKET_SIZE <= packet_size <= MAX_PACKET_SIZE:
            raise FormatError("an offer with impossible numbers")
        names = bytes_text(cursor.sized()), bytes_text(cursor.sized())
        kinds, note = (bool(flags & 1), bool(flags & 2)), Note.read(cursor) if flags & 4 else None
        offer = cls(transfer, picture_id, length, origin, *names, packet_size, rate, *kinds, note)
        return offer._replace(has_long_handle=bool(flags & 8), station=flags >> 4)
