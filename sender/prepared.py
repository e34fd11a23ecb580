"""A picture ready to send, and the other answers that a query can get."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from stillwire.common.spec import Spec
from stillwire.common.wire.messages import Code
from stillwire.common.wire.packet import Coding

_STOCK_FACTOR, _STOCK_SPARE = 3, 32
_ENTRY_OVERHEAD = 1024


@dataclass(frozen=True, eq=False)
class Coded:
    """Holds a stock of packets, three for each one needed. Past its end the same ones go again."""

    picture_id: int
    needed: int
    shot: int
    single_shot: bool
    prefix: bytes
    stock: bytes
    packet_bytes: int

    @classmethod
    def stocked(cls, coding: Coding, spec: Spec) -> "Coded":
        count = coding.shot if spec.single_shot else _STOCK_FACTOR * coding.needed + _STOCK_SPARE
        packets = coding.packets(0, count)
        shot, length = coding.shot * spec.copies, len(packets[0]) if packets else 0
        return cls(coding.picture_id, coding.needed, shot, spec.single_shot, coding.prefix, b"".join(packets), length)

    @property
    def size(self) -> int:
        return len(self.stock) + len(self.prefix) + _ENTRY_OVERHEAD

    def packet(self, sequence: int) -> bytes:
        start = sequence * self.packet_bytes % len(self.stock)
        return self.stock[start : start + self.packet_bytes]


class Refusal(NamedTuple):
    code: Code
    text: str


@dataclass(eq=False)
class Pending:
    """Work under way. `SenderCore.resolve` is told how it ends."""

    slow: bool = False


class Source(Protocol):
    def peek(self, query: bytes) -> Coded | None:
        """For an unvalidated address: only what is ready."""

    def obtain(self, query: bytes, picture_id: int, client: str) -> Coded | Refusal | Pending:
        """The picture with that id if it is still held, and otherwise the current one."""
