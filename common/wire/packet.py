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
from ..protection.galois import FIELD_SIZE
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

    def to_bytes(self) -> bytes:
        kind, picture_id, needed, first, _ = self.identity
        sizes = varint(needed, first.source_count, first.width // 2)
        return frame(kind, picture_id.to_bytes(4) + self.number.to_bytes(3) + sizes + self.payload)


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
        rows = np.hstack(columns)
        identity = Identity(self.kind, self.picture_id, self.needed, self.levels[0], rows.shape[1])
        return [Packet(identity, number, row.tobytes()).to_bytes() for number, row in enumerate(rows, start)]


class Received:
    """The distinct packets of one picture that have arrived."""

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.payloads: dict[int, bytes] = {}
        self._tallies = [Tally(identity.needed, Level(identity.needed, identity.payload_bytes).blocks)]
        self._all_splits = False

    def add(self, packet: Packet) -> bool:
        """Whether it was new. Past what any decoder could need, packets are not kept."""
        needed = self.identity.needed
        number = packet.number % FIELD_SIZE if needed <= MAX_SHORT else packet.number
        if number in self.payloads or (number >= needed and len(self.payloads) > 2 * needed + 64):
            return False
        self.payloads[number] = packet.payload
        for tally in self._tallies:
            tally.add(number)
        return True

    @property
    def missing(self) -> int:
        """How many more packets should complete the picture."""
        if not self._tallies[0].missing and not self._all_splits:
            # A level narrower than the payload may have fewer RaptorQ blocks, and only the stream says how many.
            self._all_splits = True
            self._tallies += [Tally(self.identity.needed, n, self.payloads) for n in range(1, self._tallies[0].blocks)]
        return max(tally.missing for tally in self._tallies)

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
