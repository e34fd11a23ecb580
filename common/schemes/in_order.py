"""The layered stream for delivery in order, and its conversion to packets for a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .. import spans
from ..j2k.embedded import MAX_LAYERS
from ..pictures.picture import Picture
from ..protection.erasure import Level
from ..spans import Spans
from ..spec import MAX_PACKETS, Spec
from ..wire.frame import Kind
from ..wire.level_table import level_table
from ..wire.packet import Identity, Packet
from ..wire.stream import PartialStream
from .layered import layer_ends, sequential

_RECORDED_WIDTH = 256  # short, since a symbol that is partly known cannot be recorded


class CodedStream(NamedTuple):
    stream: bytes
    earlier_ends: list[int]  # where the stream of a smaller budget may end
    pixel_bytes: int  # without its head and any attachment
    is_weighted: bool


def code_in_order(picture: Picture, spec: Spec, earlier_sizes: Sequence[int] = ()) -> CodedStream:
    size, earlier_sizes = None if spec.lossless else picture.budget(spec), () if picture.attachment else earlier_sizes
    head, body = sequential(picture, size, earlier_sizes if size else (), spec.tune)
    lead = replace(head, layers=MAX_LAYERS).to_bytes()  # "as many as there are", so that no budget shows in the head
    ends = layer_ends(head, body)[:-1] if earlier_sizes else []
    pixel_bytes = len(body) - len(picture.attachment)
    return CodedStream(lead + body, [len(lead) + end for end in ends], pixel_bytes, bool(head.weights))


class Packetiser:
    """Cuts a stream, as it arrives, into the packets of a layered picture with one level and no repair."""

    def __init__(self) -> None:
        self._picture_id, self._done = 0, Spans()

    def new_packets(self, stream: PartialStream) -> Iterator[bytes]:
        if stream.picture_id != self._picture_id:
            self._picture_id, self._done = stream.picture_id, Spans()
        width = _RECORDED_WIDTH
        table = level_table((Level(1, width),))
        level = Level(-(-(len(table) + stream.length) // width), width)
        assert level.source_count <= MAX_PACKETS
        identity = Identity(Kind.PICTURE, stream.picture_id, level.source_count, level, width)
        for start, end in spans.without(stream.known, self._done):
            for number in range((start + len(table)) // width, -(-(end + len(table)) // width)):
                first, stop = max(0, number * width - len(table)), min((number + 1) * width - len(table), stream.length)
                if spans.covers(stream.known, first, stop) and not spans.covers(self._done, first, stop):
                    spans.add(self._done, first, stop)
                    payload = (b"" if number else table) + stream.data[first:stop]
                    yield Packet(identity, number, payload.ljust(width, b"\0")).to_bytes()
