"""Pacing on a radio channel, where the two ends take turns. No I/O.

The rate is known, so there is no congestion to control. A turn is a window of packets and then a status, which tells
the client that it may speak. Under a duty cycle that status also says how long the rest will be. Earlier clients would
take a long rest for silence, so they get their packets evenly spread.
"""

from collections import deque
from collections.abc import Iterator
from typing import Generic

from ...common.links.radio_address import Radio
from ...common.system.datagrams import SocketAddress
from ...common.wire.messages import Flag
from .controller import Settled
from .overflow import Verdict
from .pacer import F, Pacer

# A hole at the start hides the most, so the first turn is short.
_TURN_SECONDS, _FIRST_TURN_SECONDS = 40.0, 12.0
_LEAST_TURN_PACKETS, _MOST_TURN_PACKETS = 8, 128
_TURNAROUNDS_SECONDS, _REPORT_BYTES = 0.8, 100  # what a change of turns costs, there and back
_LEAST_SILENCE_SECONDS = 45.0
_TIMER_SLACK = 0.02
_SHORT_REST, _REST_NOTICES, _MARKER_BYTES = 1.0, 3, 28


class TurnPacing:
    notice_pause = 10.0  # each of another station's frames may draw one

    def __init__(self, radio: Radio) -> None:
        self._radio = radio

    def header_bytes(self, address: SocketAddress) -> int:
        return self._radio.header_bytes

    def new_pacer(self, first: F, rtt: float, now: float) -> Pacer[F]:
        return TurnPacer(self._radio, now)


class TurnPacer(Generic[F]):
    def __init__(self, radio: Radio, now: float) -> None:
        self.flows = 0
        self.timer: float | None = None
        self._radio, self._free_at = radio, now
        self._turns: deque[F] = deque()

    def join(self, flow: F) -> None:
        self.flows += 1

    def offer(self, flow: F, now: float) -> None:
        if flow not in self._turns:
            self._turns.append(flow)

    def on_settled(self, settled: Settled, now: float) -> Verdict:
        """There is no queue to overflow."""
        return Verdict()

    def on_report(self, flow: F, now: float) -> None:
        """Each flow has a window of its own."""

    def on_silence(self, flow: F) -> None:
        """It holds up no other."""

    def withdraw(self, flow: F) -> None:
        self.flows -= 1
        if flow in self._turns:
            self._turns.remove(flow)

    def silence_allowed(self, flow: F) -> float:
        turn_seconds = self._turn_packets(flow) * flow.packet_bytes / self._rate(flow)
        return max(_LEAST_SILENCE_SECONDS, 2 * turn_seconds)

    def overdue_until(self, flow: F, now: float) -> int:
        """Silence shows nothing, since a report may have waited for the channel."""
        return 0

    def owes_marker(self, flow: F, now: float) -> bool:
        """Each turn ends with one anyway."""
        return False

    def gauge(self, flow: F) -> None:
        """A turn lasts longer than a frame is worth seeing."""

    def next_burst(self) -> float | None:
        return self._free_at if self._turns else None

    def messages(self, now: float) -> Iterator[tuple[F, bytes]]:
        while self._turns and self._free_at <= now:
            flow, airtime = self._turns[0], self._radio.airtime
            in_groups = airtime.is_limited and bool(flow.latest.flags & Flag.ATTENTIVE)
            rest = 0.0 if in_groups and airtime.is_in_group(now) else airtime.rested_at - now
            if rest > 0 and not (in_groups and rest > _SHORT_REST):
                self._free_at = airtime.rested_at
            elif message := self._next_in_group(flow, rest > 0, now) if in_groups else self._next_paced(flow, now):
                yield flow, message

    def _next_paced(self, flow: F, now: float) -> bytes | None:
        if not (message := self._next_packet(flow, now)):
            self._turns.popleft()
            message = flow.marker(now)
        if message:
            self._free_at = max(self._free_at, now - _TIMER_SLACK) + (len(message) + flow.overhead) / self._rate(flow)
        return message

    def _next_in_group(self, flow: F, is_resting: bool, now: float) -> bytes | None:
        """The turn is one group. Nothing is sent unasked after a rest, since another station may have the channel."""
        airtime = self._radio.airtime
        has_room = airtime.has_room(now) or not (is_resting or airtime.is_in_group(now))
        if has_room and (message := self._next_packet(flow, now)):
            return message
        self._turns.popleft()
        if is_resting and flow.markers_in_a_row >= _REST_NOTICES:
            return None
        return flow.marker(now, airtime.rest_after((_MARKER_BYTES + flow.overhead) / self._radio.byte_rate, now))

    def _next_packet(self, flow: F, now: float) -> bytes | None:
        rate = self._rate(flow)
        in_time = flow.seconds_left(now) > _TURNAROUNDS_SECONDS + flow.packet_bytes / rate
        if len(flow.flight) >= self._turn_packets(flow) or not in_time:
            return None
        return flow.next_message(now, _TURNAROUNDS_SECONDS + self._radio.air_time(_REPORT_BYTES), rate)

    def _rate(self, flow: F) -> float:
        """Bytes a second: ours, or the client's if it has been told a lower one."""
        ours, gap = self._radio.byte_rate * self._radio.duty_cycle, flow.latest.gap
        return min(ours, flow.packet_bytes / gap) if gap else ours

    def _turn_packets(self, flow: F) -> int:
        seconds = _TURN_SECONDS if flow.latest.received else _FIRST_TURN_SECONDS
        packets = round(seconds * self._rate(flow) / flow.packet_bytes)
        return min(max(packets, _LEAST_TURN_PACKETS), _MOST_TURN_PACKETS)
