"""The layered scheme's stream, and putting it together again from packets and a TCP prefix.

The stream is: a table of the levels after the first, the head, and the embedded body.
In hybrid mode the part of the body that goes over TCP, less a preview, is left out.
Delivered in order, it has no table.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..binary import Cursor, Truncated, varint
from ..errors import FormatError, NothingToShowError
from ..j2k.layout import Layout
from ..looks.carrier import carrier_layout
from ..looks.weights import LEAST_SIDE, WEIGHTED_MODES, Weights
from ..pictures.picture import Descriptor
from ..protection.erasure import MAX_COMPACT_PACKETS, Level, grain
from ..references.header import Prediction
from ..spans import Spans, merged
from ..spec import MAX_CODED_BYTES
from ..wire.level_table import read_level_table
from ..wire.packet import Received
from ..wire.stream import PartialStream

_WEIGHTED = 64  # releases before 1.2 read it as too many levels, and refuse the picture
_PREDICTED = 128


@dataclass(frozen=True)
class Head:
    """All that is needed to make sense of the body."""

    descriptor: Descriptor
    plain: Layout  # of the picture itself
    layers: int
    gap: tuple[int, int] = (0, 0)  # the range of the body that only TCP carries
    weights: Weights | None = None
    prediction: Prediction | None = None

    @cached_property
    def layout(self) -> Layout:
        """Of what is coded."""
        return carrier_layout(self.plain) if self.weights else self.plain

    def to_bytes(self) -> bytes:
        plain, weights = self.plain, self.weights.to_bytes() if self.weights else b""
        shape = _WEIGHTED * bool(weights) | plain.levels << 2 | plain.unmixed << 1 | plain.reversible
        prediction = self.prediction.to_bytes() if self.prediction else b""
        numbers = varint(shape | _PREDICTED * bool(prediction), self.layers, *self.gap)
        return self.descriptor.to_bytes() + numbers + weights + prediction

    def beside_packets(self) -> "Head":
        """For a prefix. Release 1.0 skips as many of its bytes as the packets' head has in tags that it knows."""
        if self.descriptor.has_original:
            return self
        known = replace(self.descriptor, depth=0, value_range=(), attachment=None, pixel_aspect=0.0, taken=None)
        return replace(self, descriptor=known)

    @classmethod
    def read(cls, cursor: Cursor) -> "Head":
        descriptor = Descriptor.read(cursor)
        shape, layers, start, end = (cursor.varint() for _ in range(4))
        if not start <= end <= MAX_CODED_BYTES:
            raise FormatError("an impossible TCP share")
        size, levels = (descriptor.width, descriptor.height), (shape & ~(_WEIGHTED | _PREDICTED)) >> 2
        plain = Layout(*size, descriptor.mode, levels, 6, bool(shape & 1), bool(shape & 2))
        weights = Weights.read(cursor) if shape & _WEIGHTED else None
        if weights and (plain.mode not in WEIGHTED_MODES or plain.reversible or min(size) < LEAST_SIDE or not levels):
            raise FormatError("weights on a picture that can have none")
        if shape & _PREDICTED and (not weights or descriptor.attachment):
            raise FormatError("a prediction of a picture that can have none")
        return cls(
            descriptor, plain, layers, (start, end), weights, Prediction.read(cursor) if shape & _PREDICTED else None
        )


class Reassembled(NamedTuple):
    head: Head
    body: memoryview
    known: Spans  # the parts of the body that have arrived
    whole: bool  # nothing more is to come


def reassemble(
    received: Received | PartialStream | None, prefix: bytes, admit: Callable[[Descriptor], None]
) -> Reassembled:
    if isinstance(received, PartialStream):
        recovered, prefix = read_partial(received, admit), b""
    else:
        recovered = _recover(received, admit) if received else None
    head, body, known, whole = recovered or (None, memoryview(b""), Spans(), False)
    direct = memoryview(b"")
    if prefix:
        cursor = Cursor(prefix)
        try:
            prefixed = Head.read(cursor) if head else _admitted(cursor, admit)
            head, direct = head or prefixed, memoryview(prefix)[cursor.position :]
        except Truncated:
            pass
    if head is None:
        raise NothingToShowError("nothing to show yet: too few packets have arrived")
    start, end = head.gap
    if not end:
        return Reassembled(head, body, known, whole)
    direct = direct[:end]
    joined = bytearray(body[:start]).ljust(end, b"\0") + body[start:]
    joined[: len(direct)] = direct
    before = [(a, min(b, start)) for a, b in known if a < start]
    after = [(max(a, start) + end - start, b + end - start) for a, b in known if b > start]
    spans = merged([(0, len(direct)), *before, *after])
    return Reassembled(head, memoryview(joined), spans, whole and (len(direct) == end or start == end))


def read_partial(stream: PartialStream, admit: Callable[[Descriptor], None]) -> Reassembled | None:
    """Of a stream that is delivered in order. None until its head has come."""
    cursor = Cursor(stream.data[: stream.known[0][1] if stream.known and not stream.known[0][0] else 0])
    try:
        head, lead = _admitted(cursor, admit), cursor.position
    except Truncated:
        return None
    return Reassembled(head, stream.data[lead:], _after(stream.known, lead), not stream.missing)


def pixel_bytes(stream: PartialStream) -> int:
    """How many of its bytes will be coded pixels. 0 until its head has come."""
    with suppress(FormatError):
        if read := read_partial(stream, lambda descriptor: None):
            if prediction := read.head.prediction:
                return len(read.body) + prediction.worth
            return attachment.start if (attachment := read.head.descriptor.attachment) else len(read.body)
    return 0


def head_of(stream: PartialStream | None) -> Head | None:
    with suppress(FormatError):
        if stream and (read := read_partial(stream, lambda descriptor: None)):
            return read.head
    return None


def _after(known: Spans, lead: int) -> Spans:
    return [(max(0, start - lead), end - lead) for start, end in known if end > lead]


def _admitted(cursor: Cursor, admit: Callable[[Descriptor], None]) -> Head:
    head = Head.read(cursor)
    admit(head.descriptor)
    return head


def _recover(received: Received, admit: Callable[[Descriptor], None]) -> Reassembled | None:
    identity = received.identity
    levels, parts, spans = [identity.first], [], Spans()
    head, lead, offset, at = None, 0, 0, 0
    for level in levels:  # grows once the table has been read
        source, known = level.recover(received.payloads, offset)
        edges = np.flatnonzero(np.diff(known, prepend=False, append=False)) * level.width + at
        spans = merged(spans + list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)))
        parts.append(source.reshape(-1).data)
        offset, at = offset + level.width, at + level.capacity
        if head is None and spans and spans[0][0] == 0:
            cursor = Cursor(b"".join(parts)[: spans[0][1]])
            try:
                levels[1:] = _read_table(cursor, received)
                head, lead = _admitted(cursor, admit), cursor.position
            except Truncated:
                pass
    if head is None:
        return None
    return Reassembled(head, memoryview(b"".join(parts))[lead:], _after(spans, lead), spans == [(0, at)])


def _read_table(cursor: Cursor, received: Received) -> list[Level]:
    identity, levels = received.identity, read_level_table(cursor)
    most = identity.needed or MAX_COMPACT_PACKETS
    fits = identity.first.width + sum(level.width for level in levels) == identity.payload_bytes
    if not fits or not all(0 < k <= most and width and width % grain(k) == 0 for k, width in levels):
        raise FormatError("the protection levels do not fit the packets")
    return levels
