"""Packets: each carries one symbol of every protection level of one picture."""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..binary import Cursor, varint
from ..errors import FormatError
from ..protection.erasure import MAX_COMPACT_PACKETS, MAX_SHORT, Level, Tally, grain
from ..protection.galois import FIELD_SIZE
from ..spec import MAX_CODED_BYTES, MAX_PACKET_SIZE, MAX_PACKETS, SCHEME_OPTIONS
from .frame import COMPACT_MARK, Kind, compact_frame, frame, is_compact, unframe
from .level_table import read_level_table

_COMPACT_FIELD_BITS = (2, 20, 12, 8, 6)  # mark, picture id, number, k - 1 and w / 2 of the first level
_COMPACT_HEADER_BYTES = sum(_COMPACT_FIELD_BITS) // 8


class Identity(NamedTuple):
    """What all packets of one coded picture share."""

    kind: int
    picture_id: int
    needed: int  # the most source symbols of any level; 0 in compact packets, which do not say
    first: Level
    payload_bytes: int

    @property
    def described(self) -> bytes:
        return f"{tuple(self[:3])} {tuple(self.first)} {self.payload_bytes}".encode()


class Packet(NamedTuple):
    identity: Identity
    number: int
    payload: bytes

    def to_bytes(self) -> bytes:
        kind, picture_id, needed, first, _ = self.identity
        if not needed:
            header, values = 0, (COMPACT_MARK, picture_id, self.number, first.source_count - 1, first.width // 2)
            for bits, value in zip(_COMPACT_FIELD_BITS, values, strict=True):
                header = header << bits | value
            return compact_frame(header.to_bytes(_COMPACT_HEADER_BYTES) + self.payload)
        sizes = varint(needed, first.source_count, first.width // 2)
        return frame(kind, picture_id.to_bytes(4) + self.number.to_bytes(3) + sizes + self.payload)


def parse_packet(datagram: bytes) -> Packet:
    if is_compact(datagram):
        return _parse_compact(datagram)
    kind, body = unframe(datagram)
    if not Kind.LISTING <= kind < Kind.PICTURE + len(SCHEME_OPTIONS):
        raise FormatError("not a picture packet")
    cursor = Cursor(body, 7)
    needed, first = cursor.varint(), Level(cursor.varint(), 2 * cursor.varint())
    payload = cursor.rest()
    if not (
        0 < first.source_count <= needed <= MAX_PACKETS
        and 0 < first.width <= len(payload) <= MAX_PACKET_SIZE
        and first.width % grain(first.source_count) == 0
        and needed * len(payload) <= 2 * MAX_CODED_BYTES
    ):
        raise FormatError("a packet with impossible sizes")
    identity = Identity(kind, int.from_bytes(body[:4]), needed, first, len(payload))
    return Packet(identity, int.from_bytes(body[4:7]), payload)


def _parse_compact(datagram: bytes) -> Packet:
    header, values = int.from_bytes(datagram[:_COMPACT_HEADER_BYTES]), []
    for bits in reversed(_COMPACT_FIELD_BITS):
        header, value = divmod(header, 1 << bits)
        values.append(value)
    half_width, count, number, picture_id, _ = values
    first, payload = Level(count + 1, 2 * half_width), datagram[_COMPACT_HEADER_BYTES:-2]
    if not 0 < first.width <= len(payload) or first.width % grain(first.source_count):
        raise FormatError("a packet with impossible sizes")
    return Packet(Identity(Kind.PICTURE, picture_id, 0, first, len(payload)), number, payload)


@dataclass(frozen=True)
class CodedPicture:
    """A coded picture: a stream cut into protection levels, and in hybrid mode a prefix for TCP."""

    kind: int
    levels: tuple[Level, ...]
    stream: bytes
    shot: int  # how many packets to send when nothing is known of their fate
    prefix: bytes = b""
    compact: bool = False

    @cached_property
    def picture_id(self) -> int:
        """From the content, so that every replica and every restart agrees on it. Never 0."""
        digest = hashlib.sha256(varint(self.kind, *(n for level in self.levels for n in level)))
        digest.update(self.stream)
        digest.update(self.prefix)
        return int.from_bytes(digest.digest()[:4]) >> (32 - _COMPACT_FIELD_BITS[1]) * self.compact or 1

    @property
    def distinct_packets(self) -> int:
        return MAX_COMPACT_PACKETS if self.compact else max(FIELD_SIZE, 4 * self.shot)

    @property
    def needed(self) -> int:
        return max((level.source_count for level in self.levels), default=0)

    def packets(self, numbers: Sequence[int]) -> list[bytes]:
        if not self.levels:
            return []
        columns, at = [], 0
        for level in self.levels:
            columns.append(level.symbols(self.stream[at : at + level.capacity], numbers))
            at += level.capacity
        rows = np.hstack(columns)
        identity = Identity(
            self.kind, self.picture_id, 0 if self.compact else self.needed, self.levels[0], rows.shape[1]
        )
        return [Packet(identity, number, row.tobytes()).to_bytes() for number, row in zip(numbers, rows, strict=True)]


class Received:
    """The distinct packets of one picture that have arrived."""

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.payloads: dict[int, bytes] = {}
        self._needed, self._all_splits = identity.needed, False
        self._tallies = [Tally(identity.needed, Level(identity.needed, identity.payload_bytes).blocks or 1)]

    @property
    def needed(self) -> int:
        """Of compact packets, a lower bound until the start of the stream has come."""
        if not self._needed and (levels := self._levels()):
            self._needed = max(level.source_count for level in levels)
            self._tallies = [Tally(self._needed, 1, self.payloads)]
        return self._needed or max(self.identity.first.source_count, len(self.payloads) + 1)

    def add(self, packet: Packet) -> bool:
        """Whether it was new. Past what any decoder could need, packets are not kept."""
        needed = self.identity.needed
        number = packet.number % FIELD_SIZE if needed <= MAX_SHORT else packet.number
        if number in self.payloads or (number >= needed > 0 and len(self.payloads) > 2 * needed + 64):
            return False
        self.payloads[number] = packet.payload
        for tally in self._tallies:
            tally.add(number)
        return True

    @property
    def missing(self) -> int:
        """How many more packets should complete the picture."""
        if (needed := self.needed) and not self._needed:
            return needed - len(self.payloads)
        if not self._tallies[0].missing and not self._all_splits:
            # A level narrower than the payload may have fewer RaptorQ blocks, and only the stream says how many.
            self._all_splits = True
            self._tallies += [Tally(needed, n, self.payloads) for n in range(1, self._tallies[0].blocks)]
        return max(tally.missing for tally in self._tallies)

    @property
    def size(self) -> int:
        return len(self.payloads) * self.identity.payload_bytes

    def snapshot(self) -> "Received":
        """A copy to decode while more packets arrive."""
        copy = Received(self.identity)
        copy.payloads = dict(self.payloads)
        return copy

    def _levels(self) -> list[Level]:
        source, known = self.identity.first.recover(self.payloads, 0)
        try:
            table = read_level_table(Cursor(source[: len(known) if known.all() else int(known.argmin())].tobytes()))
        except FormatError:
            return []
        return [self.identity.first, *table]


def by_picture(packets: Iterable[Packet]) -> list[Received]:
    """In order of first appearance."""
    pictures: dict[Identity, Received] = {}
    for packet in packets:
        if packet.identity not in pictures:
            pictures[packet.identity] = Received(packet.identity)
        pictures[packet.identity].add(packet)
    return list(pictures.values())


def sort_packets(datagrams: Iterable[bytes]) -> list[Received]:
    """The pictures among `datagrams`. Damaged packets count as lost."""
    packets = []
    for datagram in datagrams:
        with suppress(FormatError):
            packets.append(parse_packet(datagram))
    return by_picture(packets)
