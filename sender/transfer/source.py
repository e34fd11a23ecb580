"""What the core asks of whatever holds the pictures, and the answers that it can get."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

from ...common.errors import StillwireError
from ...common.spec import DEFAULT_PACKET_SIZE, MIN_PACKET_SIZE
from ...common.wire.messages import Flag, Query, Request, Want
from .payload import Payload
from .refusal import Refusal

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


@dataclass(eq=False)
class Pending:
    """Work under way. `SenderCore.resolve` is told how it ends."""

    slow: bool = False


class Source(Protocol):
    def peek(self, demand: Demand, request: Request) -> Payload | None:
        """For an unvalidated address: only what is ready."""

    def obtain(self, demand: Demand, request: Request, client: str) -> Payload | Refusal | Pending:
        """The picture that the request has begun with if it is still held, and otherwise the current one."""
