"""What a transfer sends next: the interface, and the supply of ready-made packets. No I/O."""

import math
from typing import NamedTuple, Protocol

from ..common.wire.messages import Data, Request
from .loss_estimate import LossEstimate
from .prepared import Prepared

_MARGIN = 1.0  # standard deviations of spare packets: another round trip costs more than they do


class Turn(NamedTuple):
    """A chance to send one datagram."""

    sequence: int
    packets_in_flight: int
    rtt: float
    rate: float  # bytes a second, or 0 if unknown
    back_to_back: bool = False
    serial: int = 0  # of a request that came just now
    token: bytes = b""  # for an address that is not yet validated
    most_bytes: int = 1 << 16


class Supply(Protocol):
    @property
    def exhausted(self) -> bool:
        """Nothing more will be sent, whatever the client reports."""

    def on_report(self, report: Request, settled: int, loss: LossEstimate) -> None:
        """Each sequence number below `settled` has arrived or is lost."""

    def take(self, turn: Turn) -> bytes | None:
        """The next message, if there is one and it fits."""


class PacketSupply:
    """Multiple descriptions: any packet is as good as another, so it only counts them."""

    def __init__(self, prepared: Prepared, report: Request, loss: LossEstimate) -> None:
        self._prepared, self._sent_until = prepared, report.start
        self.on_report(report, 0, loss)

    @property
    def exhausted(self) -> bool:
        return self._prepared.single_shot and self._sent_until >= self._prepared.shot

    def on_report(self, report: Request, settled: int, loss: LossEstimate) -> None:
        prepared, self._transfer = self._prepared, report.transfer
        self._sent_until = max(self._sent_until, report.reached)
        known = report.picture_id == prepared.picture_id
        mean = (min(report.missing, 2 * prepared.needed) if known else prepared.needed) / (1 - loss.rate)
        # Both the losses to come and the estimate of their rate are uncertain.
        spread = math.sqrt(mean * loss.rate * (1 - loss.rate) * (1 + mean / loss.weight)) / (1 - loss.rate)
        self._wanted_in_flight = 0 if prepared.single_shot else math.ceil(mean + _MARGIN * spread)

    def take(self, turn: Turn) -> bytes | None:
        # A first flight may repeat what an earlier one, of a version 1 client, is still carrying.
        if not turn.token and turn.sequence >= self._prepared.shot and turn.packets_in_flight >= self._wanted_in_flight:
            return None
        message = Data(self._transfer, turn.sequence, turn.token, self._prepared.packet(turn.sequence)).to_bytes()
        if len(message) > turn.most_bytes:
            return None
        self._sent_until = turn.sequence + 1
        return message
