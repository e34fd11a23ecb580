"""Packets: each carries one symbol of every protection level of one picture."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..binary import Cursor, varint
from ..errors import FormatError, VersionError
from ..protection.erasure import MAX_SHORT, Level, Tally, grain
from ..protection.reed_solomon import FIELD_SIZE
from ..spec import MAX_CODED_BYTES, MAX_PACKET_SIZE, MAX_PACKETS, SCHEME_OPTIONS
from .frame import Kind, frame, unframe


class Identity(NamedTuple):
    """What all packets of one coded picture share."""

    kind: int
    picture_id: int
    needed: int  # the most source symbols of any level
    first: Level
    payload_bytes: int


class Packet(NamedTuple):
    identity: Identity
    number: int
    payload: bytes


def parse_packet(datagram: bytes) -> Packet:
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


@dataclass(frozen=True)
class CodedPicture:
    """A coded picture: a stream cut into protection levels, and in hybrid mode a prefix for TCP."""

    kind: int
    levels: tuple[Level, ...]
    stream: bytes
    shot: int  # how many packets to send when nothing is known of their fate
    prefix: bytes = b""

    @cached_property
    def picture_id(self) -> int:
        """From the content, so that every replica and every restart agrees on it. Never 0."""
        digest = hashlib.sha256(varint(self.kind, *(n for level in self.levels for n in level)))
        digest.update(self.stream)
        digest.update(self.prefix)
        return int.from_bytes(digest.digest()[:4]) or 1

    @property
    def needed(self) -> int:
        return max((level.source_count for level in self.levels), default=0)

    def packets(self, start: int, stop: int) -> list[bytes]:
        if not self.levels:
            return []
        columns, at = [], 0
        for level in self.levels:
            columns.append(level.symbols(self.stream[at : at + level.capacity], start, stop))
            at += level.capacity
        first = self.levels[0]
        sizes, picture = (
            varint(self.needed, first.source_count, first.width // 2),
            self.picture_id.to_bytes(4),
        )
        return [
            frame(self.kind, picture + number.to_bytes(3) + sizes + row.tobytes())
            for number, row in enumerate(np.hstack(columns), start)
        ]


class Received:
    """The distinct packets of one picture that have arrived."""

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.payloads: dict[int, bytes] = {}
        self._tally = Tally(Level(identity.needed, identity.payload_bytes))

    def add(self, packet: Packet) -> bool:
        """Whether it was new. Past what any decoder could need, packets are not kept."""
        needed = self.identity.needed
        number = packet.number % FIELD_SIZE if needed <= MAX_SHORT else packet.number
        if number in self.payloads or (number >= needed and len(self.payloads) > 2 * needed + 64):
            return False
        self.payloads[number] = packet.payload
        self._tally.add(number)
        return True

    @property
    def missing(self) -> int:
        """How many more packets should complete the picture."""
        return self._tally.missing

    @property
    def size(self) -> int:
        return len(self.payloads) * self.identity.payload_bytes

    def snapshot(self) -> "Received":
        """A copy to decode while more packets arrive."""
        copy = Received(self.identity)
        copy.payloads = dict(self.payloads)
        return copy


def sort_packets(datagrams: Iterable[bytes]) -> list[Received]:
    """The pictures among `datagrams`, in order of first appearance. Damaged packets count as lost."""
    pictures: dict[Identity, Received] = {}
    other_version = None
    for datagram in datagrams:
        try:
            packet = parse_packet(datagram)
        except VersionError as error:
            other_version = error
        except FormatError:
            pass
        else:
            if packet.identity not in pictures:
                pictures[packet.identity] = Received(packet.identity)
            pictures[packet.identity].add(packet)
    if other_version and not pictures:
        raise VersionError(f"these packets use {other_version}")
    return list(pictures.values())
