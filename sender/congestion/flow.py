"""What pacing knows of one transfer: its latest report, and which of its packets are in flight. No I/O.

A packet is lost only once something that left after it has arrived, since on a link that stalls no silence is long
enough to prove it. Behind the last packet that something is a marker: a status that says how far sending has got.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from ...common.wire.messages import Flag, Request
from .controller import InFlight, Settled
from .loss_estimate import RandomLoss
from .overflow import Verdict

_FIRST_FLIGHT = 12  # packets that can come before an address is validated
_QUIET_PACKETS = 2
_CLOCK_DRIFT, _CLOCK_TICK = 2e-4, 0.001

Judge = Callable[[Settled, float], Verdict]


class Flow(ABC):
    """`overhead` is what the seal and the link add to a message."""

    def __init__(self, request: Request, message_bytes: int, overhead: int, now: float) -> None:
        self.latest, self.heard_at = request, now
        self.message_bytes, self.overhead, self.packet_bytes = message_bytes, overhead, message_bytes + overhead
        self.next_sequence, self.acked_sent_at = request.start, -math.inf
        self.flight: deque[InFlight] = deque()
        self.random_loss, self.overflowed = RandomLoss(), 0.0
        self.random_loss.on_request(request.serial, request.loss_hint)
        self.settled = self.marked_until = self.markers_in_a_row = self.expiries = 0
        self.marked_at, self.is_unasked = -math.inf, False  # the client does not expect what is in flight
        # After a restart, the last sender's packets are still arriving under the numbers that we send.
        self._trusted_from = now + (2 * request.rtt if request.received > _FIRST_FLIGHT else 0)
        self._released_until, self._received = 0, request.received
        self._least_transit, self.is_even = math.inf, True  # the link, as the pacer has last seen it

    @property
    @abstractmethod
    def bytes_wanted(self) -> float:
        """What the client lacks, as far as that is known."""

    @abstractmethod
    def next_message(
        self, now: float, rtt: float = 0.0, rate: float = 0.0, token: bytes = b"", most_bytes: int = 1 << 16
    ) -> bytes | None:
        """A packet, which is then in flight."""

    @abstractmethod
    def marker(self, now: float, rest: float = 0.0) -> bytes | None:
        """With the seconds for which a radio will now be silent. None if there is nothing left to settle."""

    @property
    def bytes_in_flight(self) -> int:
        return sum(packet.size for packet in self.flight if packet.sequence >= self._released_until)

    @property
    def is_quiet(self) -> bool:
        """Whether packets had stopped arriving when the client last reported."""
        return self.latest.idle > _QUIET_PACKETS * self.latest.gap

    @property
    def is_bulk(self) -> bool:
        return bool(self.latest.flags & Flag.BULK)

    @property
    def unreported(self) -> int:
        return self.next_sequence - self.latest.reached

    def seconds_left(self, now: float) -> float:
        """Until the client's deadline, counting from when its last request came."""
        acknowledgement = self.latest.acknowledgement
        return (
            self.heard_at + acknowledgement.deadline - now if acknowledgement and acknowledgement.deadline else math.inf
        )

    def release_before(self, sent_at: float) -> int:
        """Packets that left earlier hold the window no more. Whether they arrived is left for a report to say."""
        size = 0
        for packet in self.flight:
            if packet.sent_at >= sent_at:
                break
            if packet.sequence >= self._released_until:
                size, self._released_until = size + packet.size, packet.sequence + 1
        return size

    def note_request(self, request: Request, now: float) -> None:
        if request.note:
            drift = _CLOCK_DRIFT * (now - self.heard_at)
            self._least_transit = min(self._least_transit + drift, now - request.note.clock)
        self.latest, self.heard_at, self.is_unasked = request, now, False
        self.random_loss.on_request(request.serial, request.loss_hint)

    def settle(self, previous: Request, given_up: int, judge: Judge, now: float) -> None:
        """Account for what the latest report adds to the `previous` one, and for the packets below `given_up`."""
        request, packets = self.latest, list[InFlight]()
        self.next_sequence = max(self.next_sequence, request.start, request.reached)
        settled = max(given_up, request.acknowledgement.settled if request.acknowledgement else request.reached)
        self.settled = max(self.settled, min(settled, self.next_sequence))
        while self.flight and self.flight[0].sequence < max(settled, request.reached):
            packets.append(self.flight.popleft())
        if not packets:
            return
        if settled > given_up and settled > request.reached:  # a marker behind them has arrived
            self.acked_sent_at = packets[-1].sent_at
        self.expiries = 0 if request.received != previous.received else self.expiries + (not self.flight)
        # A hole that may still fill is not yet lost, and one that fills late is lost no more.
        received = request.reached - request.lost
        lost, self._received = len(packets) - (received - self._received), received
        counted = min(max(lost, 0), len(packets))
        size = sum(packet.size for packet in packets if packet.sequence >= self._released_until)
        arrivals = self._arrivals(packets, counted, request.serial == previous.serial + 1, now)
        ours, random_rate = judge(Settled(packets, counted, size, self.random_loss.estimate, arrivals), now)
        self.overflowed += ours
        self.random_loss.add(max(-len(packets), min(lost, counted)) - ours, len(packets) - ours)
        if random_rate is not None:
            self.overflowed += self.random_loss.lower_to(random_rate)

    def _arrivals(
        self, packets: list[InFlight], lost: int, follows_on: bool, now: float
    ) -> list[tuple[InFlight, float]]:
        request, note = self.latest, self.latest.note
        at = request.reached - 1 - packets[0].sequence
        if not 0 <= at < len(packets) or (last := packets[at]).sent_at < self._trusted_from:
            return []
        self.acked_sent_at = last.sent_at
        if note:  # the time that the way back held this report says nothing of the way there
            now -= max(0.0, now - note.clock - self._least_transit - _CLOCK_TICK)
        arrivals = [(last, now - request.idle)]
        if note and note.first_idle and follows_on and lost < at:  # at the latest, it is this one that came first
            arrivals.insert(0, (packets[lost], now - note.first_idle))
        return arrivals
