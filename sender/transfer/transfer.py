"""One transfer at the sender: who asked for what, and the supply that answers it. No I/O."""

import math

from ...common.system.datagrams import Peer
from ...common.wire.messages import Code, Request, Status
from ..congestion.controller import InFlight
from ..congestion.flow import Flow
from ..congestion.pacer import Pacer
from .payload import Payload
from .refusal import Refusal
from .source import Demand, Pending, packet_size_of
from .supply import Supply, Turn

_OUTAGE_SECONDS = 2.0
_OVERFLOW_NOTICES = 2  # the first is likely to meet the same full queue


class Transfer(Flow):
    def __init__(self, request: Request, peer: Peer, seal_bytes: int, header_bytes: int, now: float) -> None:
        super().__init__(request, packet_size_of(request.query) - seal_bytes, seal_bytes + header_bytes, now)
        self.peer, self.client = peer, ""
        self.demand, self.looked_at = Demand.of(request), now
        self.outcome: Payload | Refusal | Pending | None = None
        self.supply: Supply | None = None
        self._supplied_id = self._told_overflowed = self._overflow_notices = 0
        self._untimed = not request.received  # the client has yet to time a round trip

    @property
    def bytes_wanted(self) -> float:
        return self.supply.bytes_wanted * self.packet_bytes / self.message_bytes if self.supply else math.inf

    def wake(self, now: float) -> None:
        """A waiting follower is rightly silent, so its silence counts from when there is something to send."""
        self.heard_at, self._untimed, self.is_unasked = now, False, True

    def answer_with(self, outcome: Payload | Refusal | Pending) -> None:
        self.outcome = outcome
        if isinstance(outcome, Payload) and outcome.picture_id != self._supplied_id:
            self._supplied_id = outcome.picture_id
            self.supply = outcome.new_supply(self.message_bytes, self.latest, self.random_loss.estimate, self.heard_at)

    def should_start_anew(self, request: Request, now: float) -> bool:
        """Not while the way there is still stalled, since the new start would only go stale in its queue too."""
        is_back = (request.received, request.start) != (self.latest.received, self.latest.start)
        is_back |= now - self.heard_at > _OUTAGE_SECONDS
        return is_back and bool(self.supply and self.supply.is_stale(now))

    def note_request(self, request: Request, now: float) -> None:
        super().note_request(request, now)
        self._untimed = not request.received

    def update(self, request: Request, pacer: Pacer, now: float) -> bool:
        """Take in a report. Whether it shows that something arrived."""
        previous = self.latest
        self.note_request(request, now)
        self.settle(previous, pacer.overdue_until(self, now), pacer.on_settled, now)
        if self.supply:
            self.supply.on_report(request, self.settled, self.random_loss.estimate, now)
        pacer.on_report(self, now)
        return request.received != previous.received

    def next_message(
        self, now: float, rtt: float = 0.0, rate: float = 0.0, token: bytes = b"", most_bytes: int = 1 << 16
    ) -> bytes | None:
        if not self.supply or not isinstance(self.outcome, Payload):
            return None
        serial = self.latest.serial if token or (self._untimed and now == self.heard_at) else 0
        back_to_back = bool(self.flight) and self.flight[-1].sent_at == now
        turn = Turn(
            self.next_sequence, len(self.flight), rtt, rate, back_to_back, serial, token, most_bytes, self.is_even
        )
        if message := self.supply.take(turn):
            self.flight.append(InFlight(self.next_sequence, now, len(message) + self.overhead))
            self.next_sequence, self._untimed, self.markers_in_a_row = self.next_sequence + 1, False, 0
        return message

    def marker(self, now: float, rest: float = 0.0) -> bytes | None:
        if not isinstance(self.outcome, Payload) or (self.supply and self.supply.exhausted and not self.flight):
            return None
        self.markers_in_a_row += 1
        self.marked_until, self.marked_at = self.next_sequence, now
        marker = Status(self.latest.transfer, 0, Code.SENDING, self.outcome.picture_id, self.next_sequence)
        return marker._replace(text=f"{rest:.1f}" * bool(rest)).to_bytes()

    def overflow_notice(self) -> bytes | None:
        """So that the client does not remember our own losses as the link's, and ask for repair against them."""
        if round(self.overflowed) > self._told_overflowed:
            self._told_overflowed, self._overflow_notices = round(self.overflowed), _OVERFLOW_NOTICES
        if not self._overflow_notices or not self.latest.note:
            return None
        self._overflow_notices -= 1
        return Status(self.latest.transfer, 0, Code.OVERFLOWED, value=self._told_overflowed).to_bytes()
