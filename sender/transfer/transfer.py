"""One transfer at the sender: who asked for what, and the supply that answers it. No I/O."""

from ...common.system.datagrams import Peer
from ...common.wire.messages import Code, Request, Status
from ..congestion.flow import Flow, InFlight
from ..congestion.loss_estimate import LossEstimate
from ..congestion.pacer import Pacer
from .payload import Payload
from .refusal import Refusal
from .source import Demand, Pending, packet_size_of
from .supply import Supply, Turn

_EARLY_SERIALS = 8
_SLOW_PACKET_SECONDS, _NOTABLE_LOSS = 0.02, 0.04


class Transfer(Flow):
    def __init__(self, request: Request, peer: Peer, seal_bytes: int, header_bytes: int, now: float) -> None:
        super().__init__(request, packet_size_of(request.query) - seal_bytes, seal_bytes + header_bytes, now)
        self.peer, self.client = peer, ""
        self.demand, self.looked_at = Demand.of(request), now
        self.outcome: Payload | Refusal | Pending | None = None
        self.supply: Supply | None = None
        self._supplied_id = self._marked_until = 0
        self._early_serials = {request.serial} if 0 < request.serial <= _EARLY_SERIALS else set()
        self._untimed = not request.received  # the client has yet to time a round trip

    @property
    def requests_lost(self) -> int:
        """Of the first few."""
        return max(self._early_serials, default=0) - len(self._early_serials)

    def wake(self, now: float) -> None:
        """A waiting follower is rightly silent, so its silence counts from when there is something to send."""
        self.heard_at, self._untimed = now, False

    def settle(self, outcome: Payload | Refusal | Pending) -> None:
        self.outcome = outcome
        if isinstance(outcome, Payload) and outcome.picture_id != self._supplied_id:
            self._supplied_id = outcome.picture_id
            self.supply = outcome.new_supply(self.message_bytes, self.latest, self._loss(), self.heard_at)

    def note_request(self, request: Request, now: float) -> None:
        self.latest, self.heard_at, self._untimed = request, now, not request.received
        if 0 < request.serial <= _EARLY_SERIALS:
            self._early_serials.add(request.serial)

    def update(self, request: Request, pacer: Pacer, now: float) -> bool:
        """Take in a report. Whether it shows that something arrived."""
        previous, supply = self.latest, self.supply
        self.note_request(request, now)
        self.acknowledge(previous, pacer.controller, now)
        settled = request.acknowledgement.settled if request.acknowledgement else request.reached
        if not supply or supply.resends_on_silence:
            settled = max(settled, pacer.overdue_until(self, now))
        self.expire_below(settled, pacer.controller, now)
        if supply:
            supply.on_report(request, self._settled, self._loss(), now)
        pacer.on_report(self)
        return request.received != previous.received

    def next_message(
        self, now: float, rtt: float = 0.0, rate: float = 0.0, token: bytes = b"", most_bytes: int = 1 << 16
    ) -> bytes | None:
        if not self.supply or not isinstance(self.outcome, Payload):
            return None
        serial = self.latest.serial if token or (self._untimed and now == self.heard_at) else 0
        back_to_back = bool(self.flight) and self.flight[-1].sent_at == now
        turn = Turn(
            self.next_sequence,
            len(self.flight),
            rtt,
            rate,
            back_to_back,
            serial,
            token,
            most_bytes,
        )
        if message := self.supply.take(turn):
            self.flight.append(InFlight(self.next_sequence, now, len(message) + self.overhead))
            self.next_sequence, self._untimed = self.next_sequence + 1, False
        return message

    def tail_marker(self, packet_time: float) -> bytes | None:
        """A status behind the last packet shows at once whether that was lost. On a slow link silence is slow to."""
        worthwhile = packet_time > _SLOW_PACKET_SECONDS and self._loss().rate > _NOTABLE_LOSS and self.flight
        return (
            self.end_of_turn() if worthwhile and self._marked_until != self.next_sequence and not self.is_bulk else None
        )

    def end_of_turn(self) -> bytes | None:
        if not isinstance(self.outcome, Payload) or (self.supply and self.supply.exhausted and not self.flight):
            return None
        self._marked_until = self.next_sequence
        return Status(self.latest.transfer, 0, Code.SENDING, self.outcome.picture_id, self.next_sequence).to_bytes()

    def _loss(self) -> LossEstimate:
        return LossEstimate.of(self.latest, self.requests_lost, len(self._early_serials))
