"""A picture ready to send, and the other answers that a query can get."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..common.spec import Spec
from ..common.wire.messages import Code
from ..common.wire.packet import CodedPicture

_PACKETS_PER_NEEDED, _SPARE_PACKETS = 3, 32
_ENTRY_OVERHEAD = 1024


@dataclass(frozen=True, eq=False)
class Prepared:
    """Packets made in advance, three for each one needed. Past the last the same ones go again."""

    picture_id: int
    needed: int
    shot: int
    single_shot: bool
    prefix: bytes
    packets: bytes
    packet_bytes: int

    @classmethod
    def from_coded(cls, coding: CodedPicture, spec: Spec) -> "Prepared":
        count = coding.shot if spec.single_shot else _PACKETS_PER_NEEDED * coding.needed + _SPARE_PACKETS
        packets = coding.packets(0, count)
        shot, length = coding.shot * spec.copies, len(packets[0]) if packets else 0
        return cls(coding.picture_id, coding.needed, shot, spec.single_shot, coding.prefix, b"".join(packets), length)

    @property
    def size(self) -> int:
        return len(self.packets) + len(self.prefix) + _ENTRY_OVERHEAD

    def packet(self, sequence: int) -> bytes:
        start = sequence * self.packet_bytes % len(self.packets)
        return self.packets[start : start + self.packet_bytes]


class Refusal(NamedTuple):
    code: Code
    text: str


@dataclass(eq=False)
class Pending:
    """Work under way. `SenderCore.resolve` is told how it ends."""

    slow: bool = False


class Source(Protocol):
    def peek(self, query: bytes) -> Prepared | None:
        """For an unvalidated address: only what is ready."""

    def obtain(self, query: bytes, picture_id: int, client: str) -> Prepared | Refusal | Pending:
        """The picture with that id if it is still held, and otherwise the current one."""
