"""A coded picture, ready to send. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass

from ...common.spans import Spans
from ...common.spec import Spec
from ...common.wire.messages import Code, Flag, Request
from ...common.wire.overlap import preview_end
from ...common.wire.packet import CodedPicture
from ...common.wire.segments import StreamInfo
from ...common.wire.stream import stream_id
from ..congestion.loss_estimate import LossEstimate
from ..congestion.pacer import Gauge
from .packet_supply import PacketSupply
from .refusal import Refusal
from .stream_supply import StreamSupply
from .supply import Supply

_PACKETS_PER_NEEDED, _SPARE_PACKETS = 3, 32
_ENTRY_OVERHEAD = 1024

Wake = Callable[[Refusal | None, float], None]  # there is more to send, or the payload has failed; and the time


@dataclass(frozen=True, eq=False)
class Payload:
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
    most_preview_bytes: int = 0

    @classmethod
    def from_stream(cls, stream: bytes, earlier_ends: list[int] | None = None) -> "Payload":
        return cls(
            stream_id(stream), stream, frozenset(stream_id(memoryview(stream)[:end]) for end in earlier_ends or ())
        )

    @classmethod
    def from_coded(cls, coding: CodedPicture, spec: Spec) -> "Payload":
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

    @property
    def tcp_refusal(self) -> Refusal | None:
        return None

    def start(self, gauge: Gauge | None, wake: Wake) -> Refusal | None:
        """For one transfer over datagrams. Unless it refuses, `stop` follows."""
        if self.packets or self.stream:
            return None
        return Refusal(Code.BAD_REQUEST, "a picture wholly for TCP was asked for over UDP")

    def stop(self) -> None:
        """Any number of transfers share a picture, and none leaves anything behind in it."""

    def new_supply(self, datagram_bytes: int, report: Request, loss: LossEstimate, now: float) -> Supply:
        if self.stream:
            return StreamSupply(self, datagram_bytes, report, loss, now)
        return PacketSupply(self, report, loss, now)

    def wanted_by(self, report: Request, symbol_bytes: int = 1) -> Spans:
        """Of the stream. What a client holds of another picture counts for nothing."""
        end = len(self.stream)
        if report.flags & Flag.PREVIEW:
            end = min(end, -(-preview_end(end, self.most_preview_bytes) // symbol_bytes) * symbol_bytes)
        if report.acknowledgement and (report.picture_id == self.picture_id or report.picture_id in self.extends):
            wanted = report.acknowledgement.wanted(end)
            # It may hold all of the preview, in a shorter stream. Only a segment can tell it of this one.
            return wanted or [(0, min(end, symbol_bytes))] * (report.picture_id != self.picture_id)
        return [(0, end)]

    def info_for(self, report: Request) -> StreamInfo:
        return StreamInfo(len(self.stream), report.picture_id if report.picture_id in self.extends else 0)

    def packet(self, sequence: int) -> bytes:
        start = sequence * self.packet_bytes % len(self.packets)
        return self.packets[start : start + self.packet_bytes]
