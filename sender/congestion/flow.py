"""What pacing knows of one transfer: its latest report, and which of its packets are in flight. No I/O."""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

from ...common.wire.messages import Flag, Request
from .controller import Acked, CongestionController

_FIRST_FLIGHT = 12  # packets that can come before an address is validated
_OVERDUE_RTTS, _OVERDUE_SECONDS, _QUIET_PACKETS = 1.1, 0.02, 2
_SILENCE_SECONDS, _SILENCE_RTTS, _SILENCE_PACKETS = 1.0, 3, 16


class InFlight(NamedTuple):
    sequence: int
    sent_at: float
    size: int  # with its seal and IP headers


class Flow(ABC):
    """`overhead` is what the seal and the link add to a message."""

    def __init__(self, request: Request, message_bytes: int, overhead: int, now: float) -> None:
        self.latest, self.heard_at = request, now
        self.message_bytes, self.overhead, self.packet_bytes = message_bytes, overhead, message_bytes + overhead
        self.next_sequence, self.acked_sent_at = request.start, -math.inf
        self.flight: deque[InFlight] = deque()
        # After a restart, the last sender's packets are still arriving under the numbers that we send.
        self._trusted_from = now + (2 * request.rtt if request.received > _FIRST_FLIGHT else 0)
        self._settled = self._expiries = 0

    @abstractmethod
    def next_message(
        self, now: float, rtt: float = 0.0, rate: float = 0.0, token: bytes = b"", most_bytes: int = 1 << 16
    ) -> bytes | None:
        """A packet, which is then in flight."""

    @abstractmethod
    def tail_marker(self, packet_time: float) -> bytes | None:
        """A status to follow the last packet, if one is worth its bytes."""

    @abstractmethod
    def end_of_turn(self) -> bytes | None:
        """A status that says how far sending has got."""

    @property
    def bytes_in_flight(self) -> int:
        return sum(packet.size for packet in self.flight)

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

    def acknowledge(self, previous: Request, controller: CongestionController, now: float) -> None:
        """Account for the packets that the latest report adds to the `previous` one."""
        request = self.latest
        self.next_sequence = max(self.next_sequence, request.start, request.reached)
        if acked := self._remove_below(request.reached):
            last, self._expiries = acked[-1], 0
            self.acked_sent_at = last.sent_at
            timed = last.sequence == request.reached - 1 and last.sent_at >= self._trusted_from
            rtt = max(0.0001, now - last.sent_at - request.idle) if timed else None
            lost = min(len(acked), request.lost - previous.lost)
            controller.on_packets_acked(Acked(len(acked), lost, sum(p.size for p in acked), last.sent_at, rtt), now)

    def expire_below(self, sequence: int, controller: CongestionController, now: float) -> None:
        if expired := self._remove_below(sequence):
            controller.on_packets_expired(sum(packet.size for packet in expired), now)
        self._settled = max(self._settled, min(sequence, self.next_sequence))

    def overdue_until(self, controller: CongestionController, now: float) -> int:
        """The last packets sent have no later ones to show that they were lost; the client's silence does.

        On a link not yet measured they may only be slow. Then a status, sent behind them, settles it.
        """
        measured = controller.rtt.measured and self.latest.gap and (self.latest.received > 1 or self.is_bulk)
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
