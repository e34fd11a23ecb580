"""What a request asks for, a picture ready to send, and the other answers that it can get."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

from ..common.errors import ImageError, NotFoundError, StillwireError
from ..common.spans import Spans
from ..common.spec import DEFAULT_PACKET_SIZE, MIN_PACKET_SIZE, Spec
from ..common.wire.messages import Code, Flag, Query, Request, Want
from ..common.wire.overlap import preview_end
from ..common.wire.packet import CodedPicture
from ..common.wire.segments import StreamInfo
from ..common.wire.stream import stream_id

_PACKETS_PER_NEEDED, _SPARE_PACKETS = 3, 32
_ENTRY_OVERHEAD = 1024


parse_query = lru_cache(maxsize=256)(Query.parse)


class Demand(NamedTuple):
    """All in a request that decides which bytes answer it."""

    query: bytes
    in_order: bool = False
    earlier_sizes: tuple[int, ...] = ()

    @classmethod
    def of(cls, request: Request) -> "Demand":
        if not request.flags & Flag.IN_ORDER or not request.acknowledgement:
            return cls(request.query)
        return cls(_for_any_transport(request.query), True, request.acknowledgement.earlier_sizes)


@lru_cache(maxsize=256)
def _for_any_transport(query: bytes) -> bytes:
    """A stream is the same in packets of any size and over TCP, so one coding serves all."""
    try:
        parsed = parse_query(query)
    except StillwireError:
        return query
    if parsed.want == Want.VIDEO:
        return query
    return replace(parsed, spec=replace(parsed.spec, packet_size=DEFAULT_PACKET_SIZE, tcp_share=0.0)).to_bytes()


def packet_size_of(query: bytes) -> int:
    try:
        return parse_query(query).spec.packet_size
    except StillwireError:
        return 2 * MIN_PACKET_SIZE


@dataclass(frozen=True, eq=False)
class Prepared:
    """Either a stream to send in order, or packets made in advance and a prefix for TCP.

    Three packets are made for each one needed. Past the last the same ones go again.
    """

    picture_id: int
    stream: bytes = b""
    extends: frozenset[int] = frozenset()  # the ids of shorter streams that this one starts with
    needed: int = 0
    shot: int = 0
    single_shot: bool = False
    prefix: bytes = b""
    packets: bytes = b""
    packet_bytes: int = 0

    @classmethod
    def from_stream(cls, stream: bytes, earlier_ends: list[int] | None = None) -> "Prepared":
        return cls(
            stream_id(stream), stream, frozenset(stream_id(memoryview(stream)[:end]) for end in earlier_ends or ())
        )

    @classmethod
    def from_coded(cls, coding: CodedPicture, spec: Spec) -> "Prepared":
        count = coding.shot if spec.single_shot else _PACKETS_PER_NEEDED * coding.needed + _SPARE_PACKETS
        packets = coding.packets(range(count))
        shot, length = coding.shot * spec.copies, len(packets[0]) if packets else 0
        return cls(
            coding.picture_id,
            needed=coding.needed,
            shot=shot,
            single_shot=spec.single_shot,
            prefix=coding.prefix,
            packets=b"".join(packets),
            packet_bytes=length,
        )

    @property
    def size(self) -> int:
        return len(self.stream) + len(self.packets) + len(self.prefix) + _ENTRY_OVERHEAD

    def wanted_by(self, report: Request, symbol_bytes: int = 1) -> Spans:
        """Of the stream. What a client holds of another picture counts for nothing."""
        end = len(self.stream)
        if report.flags & Flag.PREVIEW:
            end = min(end, -(-preview_end(end) // symbol_bytes) * symbol_bytes)
        if report.acknowledgement and (report.picture_id == self.picture_id or report.picture_id in self.extends):
            return report.acknowledgement.wanted(end)
        return [(0, end)]

    def info_for(self, report: Request) -> StreamInfo:
        return StreamInfo(len(self.stream), report.picture_id if report.picture_id in self.extends else 0)

    def packet(self, sequence: int) -> bytes:
        start = sequence * self.packet_bytes % len(self.packets)
        return self.packets[start : start + self.packet_bytes]


class Refusal(NamedTuple):
    code: Code
    text: str


def refusal_for(error: StillwireError) -> Refusal:
    codes = {NotFoundError: Code.NOT_FOUND, ImageError: Code.BAD_PICTURE}
    return Refusal(
        next((code for kind, code in codes.items() if isinstance(error, kind)), Code.BAD_REQUEST), str(error)
    )


@dataclass(eq=False)
class Pending:
    """Work under way. `SenderCore.resolve` is told how it ends."""

    slow: bool = False


class Source(Protocol):
    def peek(self, demand: Demand, request: Request) -> Prepared | None:
        """For an unvalidated address: only what is ready."""

    def obtain(self, demand: Demand, request: Request, client: str) -> Prepared | Refusal | Pending:
        """The picture that the request has begun with if it is still held, and otherwise the current one."""
