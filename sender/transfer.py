"""One transfer at the sender: its picture, and which of its packets are in flight. No I/O."""

import math
from collections import deque
from typing import NamedTuple

from ..common.links.radio_address import Radio
from ..common.links.udp import header_bytes
from ..common.system.datagrams import Peer
from ..common.wire.messages import Code, Flag, Request, Status
from .congestion import Acked, CongestionController
from .live import Feed, Live
from .loss_estimate import LossEstimate
from .prepared import Demand, Pending, Prepared, Refusal, packet_size_of
from .stream_supply import StreamSupply
from .supply import PacketSupply, Supply, Turn

_FIRST_FLIGHT = 12  # packets that can come before an address is validated
_EARLY_SERIALS = 8
_SLOW_PACKET_SECONDS, _NOTABLE_LOSS = 0.02, 0.04
_OVERDUE_RTTS, _OVERDUE_SECONDS, _QUIET_PACKETS = 1.1, 0.02, 2
_SILENCE_SECONDS, _SILENCE_RTTS, _SILENCE_PACKETS = 1.0, 3, 16


class InFlight(NamedTuple):
    sequence: int
    sent_at: float
    size: int  # with its seal and IP headers


class Transfer:
    def __init__(
        self, request: Request, peer: Peer, client: str, seal_bytes: int, now: float, radio: Radio | None = None
    ) -> None:
        self.peer, self.client = peer, client
        self.latest, self.demand, self.heard_at, self.looked_at = request, Demand.of(request), now, now
        self.message_bytes = packet_size_of(request.query) - seal_bytes
        self.overhead = seal_bytes + (radio.header_bytes if radio else header_bytes(peer.address))
        self._takes_turns = bool(radio)
        self.packet_bytes = self.message_bytes + self.overhead
        self.outcome: Prepared | Refusal | Pending | None = None
        self.supply: Supply | None = None
        self.next_sequence, self.acked_sent_at = request.start, -math.inf
        self.flight: deque[InFlight] = deque()
        # After a restart, the last sender's packets are still arriving under the numbers that we send.
        self._trusted_from = now + (2 * request.rtt if request.received > _FIRST_FLIGHT else 0)
        self._supplied_id = self._settled = self._expiries = self._marked_until = 0
        self._early_serials = {request.serial} if 0 < request.serial <= _EARLY_SERIALS else set()
        self._untimed = not request.received  # the client has yet to time a round trip

    @property
    def bytes_in_flight(self) -> int:
        return sum(packet.size for packet in self.flight)

    @property
    def requests_lost(self) -> int:
        """Of the first few."""
        return max(self._early_serials, default=0) - len(self._early_serials)

    @property
    def is_quiet(self) -> bool:
        """Whether packets had stopped arriving when the client last reported."""
        return self.latest.idle > _QUIET_PACKETS * self.latest.gap

    @property
    def feed(self) -> Feed | None:
        return self.outcome.feed if isinstance(self.outcome, Live) else None

    @property
    def is_bulk(self) -> bool:
        return bool(self.latest.flags & Flag.BULK)

    @property
    def unreported(self) -> int:
        return self.next_sequence - self.latest.reached

    @property
    def is_worth_marking(self) -> bool:
        """One of many may just be waiting for its turn."""
        return not self.is_bulk or self._settled < self.next_sequence or self._expiries > 1

    def silence_allowed(self, controller: CongestionController) -> float:
        """After this long a report is overdue."""
        return max(
            _SILENCE_SECONDS, _SILENCE_RTTS * controller.rtt.smoothed + _SILENCE_PACKETS * controller.packet_time
        )

    def seconds_left(self, now: float) -> float:
        """Until the client's deadline, counting from when its last request came."""
        acknowledgement = self.latest.acknowledgement
        return (
            self.heard_at + acknowledgement.deadline - now if acknowledgement and acknowledgement.deadline else math.inf
        )

    def wake(self, now: float) -> None:
        """A waiting follower is rightly silent, so its silence counts from when there is something to send."""
        self.heard_at, self._untimed = now, False

    def write_off(self, controller: CongestionController, now: float) -> None:
        """Frees the window. Whether the packets arrived is left for a report to say."""
        controller.on_packets_expired(self.bytes_in_flight, now)
        self.flight.clear()

    def release_before(self, sent_at: float, controller: CongestionController) -> None:
        """A packet of another transfer that left then has arrived, so ours that left earlier are off the link too."""
        for at, packet in enumerate(self.flight):
            if packet.sent_at >= sent_at:
                break
            controller.bytes_in_flight -= packet.size
            self.flight[at] = packet._replace(size=0)

    def settle(self, outcome: Prepared | Refusal | Pending) -> None:
        self.outcome = outcome
        if isinstance(outcome, Prepared) and outcome.picture_id != self._supplied_id:
            self._supplied_id = outcome.picture_id
            if isinstance(outcome, Live):
                self.supply = outcome.new_supply(self.message_bytes, self.latest, self._loss())
            elif outcome.stream:
                self.supply = StreamSupply(outcome, self.message_bytes, self.latest, self._loss())
            else:
                self.supply = PacketSupply(outcome, self.latest, self._loss())

    def note_request(self, request: Request, now: float) -> None:
        self.latest, self.heard_at, self._untimed = request, now, not request.received
        if 0 < request.serial <= _EARLY_SERIALS:
            self._early_serials.add(request.serial)

    def update(self, request: Request, controller: CongestionController, now: float) -> bool:
        """Take in a report. Whether it shows that something arrived."""
        previous = self.latest
        self.note_request(request, now)
        if self.feed:
            self.feed.on_report(request, now)
        self.next_sequence = max(self.next_sequence, request.start, request.reached)
        if acked := self._remove_below(request.reached):
            last, self._expiries = acked[-1], 0
            self.acked_sent_at = last.sent_at
            timed = last.sequence == request.reached - 1 and last.sent_at >= self._trusted_from
            rtt = max(0.0001, now - last.sent_at - request.idle) if timed else None
            lost = min(len(acked), request.lost - previous.lost)
            controller.on_packets_acked(Acked(len(acked), lost, sum(p.size for p in acked), last.sent_at, rtt), now)
        settled = request.acknowledgement.settled if request.acknowledgement else request.reached
        self._expire_below(max(settled, self._overdue_until(controller, now)), controller, now)
        return request.received != previous.received

    def _expire_below(self, sequence: int, controller: CongestionController, now: float) -> None:
        if expired := self._remove_below(sequence):
            controller.on_packets_expired(sum(packet.size for packet in expired), now)
        self._settled = max(self._settled, min(sequence, self.next_sequence))
        if self.supply:
            self.supply.on_report(self.latest, self._settled, self._loss())

    def next_message(
        self, now: float, rtt: float = 0.0, rate: float = 0.0, token: bytes = b"", most_bytes: int = 1 << 16
    ) -> bytes | None:
        if not self.supply or not isinstance(self.outcome, Prepared):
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
        if not isinstance(self.outcome, Prepared) or (self.supply and self.supply.exhausted and not self.flight):
            return None
        self._marked_until = self.next_sequence
        return Status(self.latest.transfer, 0, Code.SENDING, self.outcome.picture_id, self.next_sequence).to_bytes()

    def _overdue_until(self, controller: CongestionController, now: float) -> int:
        """The last packets sent have no later ones to show that they were lost; the client's silence does.

        On a link not yet measured they may only be slow. Then a status, sent behind them, settles it.
        """
        measured = controller.rtt.measured and self.latest.gap and (self.latest.received > 1 or self.is_bulk)
        # On a radio a report may have waited for the channel. Video must never fill a queue that has only slowed.
        if self._takes_turns or self.feed:
            return 0
        if not self.is_quiet or not (measured or self.latest.acknowledgement is None):
            return 0
        wait = _OVERDUE_RTTS * controller.rtt.smoothed + _OVERDUE_SECONDS + _QUIET_PACKETS * self.latest.gap
        overdue = now - wait * 2 ** min(self._expiries, 3)
        if not self.flight or self.flight[0].sent_at >= overdue:
            return 0
        self._expiries += self.flight[-1].sent_at < overdue
        return next((packet.sequence for packet in self.flight if packet.sent_at >= overdue), self.next_sequence)

    def _remove_below(self, sequence: int) -> list[InFlight]:
        removed = []
        while self.flight and self.flight[0].sequence < sequence:
            removed.append(self.flight.popleft())
        return removed

    def _loss(self) -> LossEstimate:
        return LossEstimate.of(self.latest, self.requests_lost, len(self._early_serials))
