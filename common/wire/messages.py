"""The messages of a fetch. docs/wire.md gives their layout."""

import enum
import hashlib
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from ..binary import Cursor, bytes_text, sized, text_bytes, varint
from ..errors import FormatError, UsageError
from ..spec import LOOKS, MIN_PACKET_SIZE, Spec
from .frame import FRAME_BYTES, MAGIC, PIECE_KINDS, TOKEN_BYTES, VERSION, Kind, frame, read_token, unframe
from .held import Held
from .offer import Offer
from .path_note import PathNote
from .segments import Acknowledgement, Piece

TOKEN_LIFETIME = 24 * 3600
TRANSFER_BYTES = 8
ENVELOPE_BYTES = FRAME_BYTES + TRANSFER_BYTES + 4 + 1 + TOKEN_BYTES  # what Data adds to a packet, at most
REQUEST_BYTES = 60  # a request without its query, in all but very long transfers
AMPLIFICATION = 3  # RFC 9000, section 8
MAX_NAME_BYTES = 1024
STATION_SHIFT = 7  # in a request's flags
_ECHO_BYTES = 8
_MICROSECONDS = 1_000_000
_MAX_NUMBER = (1 << 32) - 1


class Want(enum.IntEnum):
    PICTURE = 0
    NEWEST = 1
    LISTING = 2
    VIDEO = 3


def check_two_way(spec: Spec) -> None:
    if spec.compact:
        raise UsageError(f"with a way back, the packet size must be {MIN_PACKET_SIZE} or more, not {spec.packet_size}")


@dataclass(frozen=True)
class Query:
    want: Want
    name: str
    spec: Spec
    held: Held | None = None  # releases before 1.2 do not read this far

    def __post_init__(self) -> None:
        check_two_way(self.spec)

    def to_bytes(self) -> bytes:
        held = self.held.to_bytes() if self.held and self.spec.tune == LOOKS else b""
        return bytes([self.want]) + sized(text_bytes(self.name)) + self.spec.to_bytes() + (held and sized(held))

    @classmethod
    def parse(cls, data: bytes) -> "Query":
        cursor = Cursor(data)
        want, name = cursor.byte(), cursor.sized()
        if want > max(Want) or len(name) > MAX_NAME_BYTES:
            raise FormatError("the request is not understood")
        spec = Spec.read(cursor)
        return cls(
            Want(want), bytes_text(name), spec, Held.parse(cursor.sized() if cursor.position < len(data) else None)
        )


def name_digest(name: str) -> str:
    """Stands in for a name too long for the packet size. No real name holds a NUL."""
    return "\0" + hashlib.sha256(text_bytes(unicodedata.normalize("NFC", name))).hexdigest()[:16]


def follower_token(origin: bytes, name: str) -> bytes:
    """For a picture, however it is predicted."""
    return hashlib.sha256(origin + text_bytes(name)).digest()[:6]


class Flag(enum.IntFlag):
    DONE = 1  # the transfer is over
    UNLESS = 2  # the client already has `picture_id`, and wants only something else
    IN_ORDER = 4  # send the stream in order, not as packets
    STORED = 8  # `picture_id` is from an earlier visit, so it is the current picture that is wanted
    PREVIEW = 16  # only the start of the stream is wanted
    BULK = 32  # other transfers keep the link busy, so thrift matters more than this one's speed
    ATTENTIVE = 64  # the client waits out a radio's rests, and over TCP answers a challenge


class Request(NamedTuple):
    """Asks for a picture and reports on it. Each one is complete, so any replica can act on any."""

    transfer: bytes
    serial: int
    token: bytes
    query: bytes
    flags: int = 0
    picture_id: int = 0
    start: int = 0  # the first sequence number to send
    reached: int = 0  # one more than the highest seen
    lost: int = 0
    received: int = 0
    missing: int = 0
    loss_hint: int = 0  # per cent, plus one
    idle: float = 0.0  # seconds since the highest sequence number came
    gap: float = 0.0  # seconds that the link takes over a full datagram; 0 if unknown
    rtt: float = 0.0
    acknowledgement: Acknowledgement | None = None  # None from a version 1 client
    note: PathNote | None = None  # only after an acknowledgement

    @property
    def station(self) -> int:
        """That it calls on a radio, or 0 for any."""
        return self.flags >> STATION_SHIFT

    @property
    def is_ping(self) -> bool:
        """It asks for nothing but an answer, in a datagram of `missing` bytes if that is more."""
        return not self.query and not self.flags

    def to_bytes(self, padded_to: int = 0) -> bytes:
        times = (min(round(t * _MICROSECONDS), _MAX_NUMBER) for t in (self.idle, self.gap, self.rtt))
        counts = (self.start, self.reached, self.lost, self.received, self.missing, self.loss_hint)
        body = self.transfer + self.picture_id.to_bytes(4) + varint(self.serial, self.flags, *counts, *times)
        body += sized(self.token) + sized(self.query)
        if self.acknowledgement:
            body += self.acknowledgement.to_bytes() + (self.note.to_bytes() if self.note else b"")
        return frame(Kind.REQUEST, body.ljust(padded_to - FRAME_BYTES, b"\0"))


def ping(transfer: bytes, token: bytes = b"", answer_bytes: int = 0) -> Request:
    """With no token, every release answers it with one. A count of packets received keeps them from sending more."""
    return Request(transfer, 1, token, b"", received=1, missing=answer_bytes)


class Data(NamedTuple):
    """A packet over UDP, numbered in sending order; or over TCP a piece of the prefix, at that offset."""

    transfer: bytes
    sequence: int
    token: bytes
    payload: bytes

    def to_bytes(self) -> bytes:
        number = (self.sequence & _MAX_NUMBER).to_bytes(4)
        return frame(Kind.DATA, b"%b%b%c%b%b" % (self.transfer, number, len(self.token), self.token, self.payload))


class Code(enum.IntEnum):
    TOKEN = 0  # value 1: the picture is not ready, so no packets answer padded requests
    CODING = 1  # value 1: it will take long enough for a thumbnail to be worth asking for
    SENDING = 2  # value: the next sequence number, or over TCP the prefix's length. Text: seconds of a radio's rest
    SENT = 3  # nothing is left to send. Value: how many packets a single shot had
    UNCHANGED = 4
    WAITING = 5  # nothing new, but it will be sent when there is. Value: for how many seconds, or 0 for a few
    STORED = 6  # an inbox's answer to an offer. Value: a `Holding`. Text: a `Receipt`, if the offer had a note
    OVERFLOWED = 7  # value: how many of the packets that were lost, the sender lost by sending too much
    NOT_FOUND = 16  # this and all above are refusals
    BAD_PICTURE = 17
    BAD_REQUEST = 18
    BUSY = 19  # from an inbox, value 1: only this picture cannot be stored
    NO_INBOX = 20


class Status(NamedTuple):
    transfer: bytes
    serial: int  # of the request that it answers
    code: int
    picture_id: int = 0
    value: int = 0
    token: bytes = b""
    text: str = ""

    def to_bytes(self, limit: int = 1 << 16) -> bytes:
        body = self.transfer + self.picture_id.to_bytes(4) + varint(self.serial, self.code, self.value)
        body += sized(self.token)
        return frame(Kind.STATUS, body + text_bytes(self.text)[: max(0, limit - FRAME_BYTES - len(body))])


class Problem(enum.IntEnum):
    VERSION = 0
    KEY_NEEDED = 1
    WRONG_KEY = 2
    NO_KEY = 3


class Notice(NamedTuple):
    """The answer to a datagram that could not be read. Never sealed, and never answered."""

    problem: int
    echo: bytes  # from the offending datagram, which an off-path forger has not seen
    version: int = VERSION

    def to_bytes(self) -> bytes:
        return bytes([MAGIC, self.version << 4 | Kind.NOTICE, self.problem]) + self.echo


def echo_of(datagram: bytes) -> bytes:
    return datagram[2 : 2 + _ECHO_BYTES]


def parse_notice(datagram: bytes) -> Notice | None:
    if len(datagram) == 3 + _ECHO_BYTES and datagram[0] == MAGIC and datagram[1] & 15 == Kind.NOTICE:
        return Notice(datagram[2], datagram[3:], datagram[1] >> 4)
    return None


Message = Request | Data | Piece | Status | Offer


def parse_message(datagram: bytes) -> Message:
    kind, body = unframe(datagram)
    if kind in PIECE_KINDS:
        return Piece.parse(kind, body)
    cursor = Cursor(body)
    transfer, word = cursor.take(TRANSFER_BYTES), int.from_bytes(cursor.take(4))
    if kind == Kind.DATA:
        return Data(transfer, word, read_token(cursor), body[cursor.position :])
    if kind == Kind.OFFER:
        return Offer.read(transfer, word, cursor)
    if kind == Kind.STATUS:
        serial, code, value = cursor.varint(), cursor.varint(), cursor.varint()
        return Status(transfer, serial, code, word, value, read_token(cursor), bytes_text(cursor.rest()))
    if kind != Kind.REQUEST:
        raise FormatError("not a message")
    numbers = [cursor.varint() for _ in range(11)]
    if max(numbers) > _MAX_NUMBER:
        raise FormatError("a request with impossible numbers")
    serial, flags, start, reached, lost, received, missing, hint = numbers[:8]
    idle, gap, rtt = (number / _MICROSECONDS for number in numbers[8:])
    token, query, acknowledgement = read_token(cursor), cursor.sized(), Acknowledgement.read(cursor)
    counts = start, reached, lost, received, missing, hint
    note = PathNote.read(cursor) if acknowledgement else None
    return Request(transfer, serial, token, query, flags, word, *counts, idle, gap, rtt, acknowledgement, note)
