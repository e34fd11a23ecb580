"""Ready-made packets. No I/O."""

import math
from typing import TYPE_CHECKING

from ...common.wire.messages import Data, Request
from ..congestion.loss_estimate import LossEstimate
from .supply import Supply, Turn

if TYPE_CHECKING:
    from .payload import Payload

_MARGIN = 1.0  # standard deviations of spare packets: another round trip costs more than they do


class PacketSupply(Supply):
    """Multiple descriptions: any packet is as good as another, so it only counts them."""

    def __init__(self, payload: "Payload", report: Request, loss: LossEstimate, now: float) -> None:
        self._payload, self._sent_until = payload, report.start
        self.on_report(report, 0, loss, now)

    @property
    def exhausted(self) -> bool:
        return self._payload.single_shot and self._sent_until >= self._payload.shot

    def on_report(self, report: Request, settled: int, loss: LossEstimate, now: float) -> None:
        payload, self._transfer = self._payload, report.transfer
        self._sent_until = max(self._sent_until, report.reached)
        known = report.picture_id == payload.picture_id
        missing = min(report.missing, 2 * payload.needed) if known else payload.needed
        mean, self.bytes_wanted = missing / (1 - loss.rate), missing * payload.packet_bytes
        # Both the losses to come and the estimate of their rate are uncertain.
        spread = math.sqrt(mean * loss.rate * (1 - loss.rate) * (1 + mean / loss.weight)) / (1 - loss.rate)
        self._wanted_in_flight = 0 if payload.single_shot else math.ceil(mean + _MARGIN * spread)

    def take(self, turn: Turn) -> bytes | None:
        # A first flight may repeat what an earlier one, of a version 1 client, is still carrying.
        if not turn.token and turn.sequence >= self._payload.shot and turn.packets_in_flight >= self._wanted_in_flight:
            return None
        message = Data(self._transfer, turn.sequence, turn.token, self._payload.packet(turn.sequence)).to_bytes()
        if len(message) > turn.most_bytes:
            return None
        self._sent_until = turn.sequence + 1
        return message
