"""Pacing on a radio channel, where the two ends take turns. No I/O.

The rate is known and the channel is ours, so there is no congestion to control. A turn is a
window of packets and then a status, which tells the client that it may speak.
"""

from collections import deque
from collections.abc import Iterator

from ..common.links.radio_address import Radio
from .congestion import CongestionController
from .transfer import Transfer

# A hole at the start hides the most, so the first turn is short.
_TURN_SECONDS, _FIRST_TURN_SECONDS = 40.0, 12.0
_LEAST_TURN_PACKETS, _MOST_TURN_PACKETS = 8, 128
_TURNAROUNDS_SECONDS, _REPORT_BYTES = 0.8, 100  # what a change of turns costs, there and back
_LEAST_SILENCE_SECONDS = 45.0
_TIMER_SLACK = 0.02


class TurnPacer:
    marks_turns = True

    def __init__(self, radio: Radio, packet_bytes: int, now: float) -> None:
        self.controller = CongestionController(packet_bytes, _TURNAROUNDS_SECONDS, True, now)  # for its accounts only
        self.transfers = 0
        self.timer: float | None = None
        self._radio, self._free_at = radio, now
        self._turns: deque[Transfer] = deque()

    def offer(self, transfer: Transfer, now: float) -> None:
        if transfer not in self._turns:
            self._turns.append(transfer)

    def on_report(self, transfer: Transfer) -> None:
        """Each transfer has a window of its own."""

    def withdraw(self, transfer: Transfer) -> None:
        if transfer in self._turns:
            self._turns.remove(transfer)

    def silence_allowed(self, transfer: Transfer) -> float:
        turn_seconds = self._turn_packets(transfer) * transfer.packet_bytes / self._rate(transfer)
        return max(_LEAST_SILENCE_SECONDS, 2 * turn_seconds)

    def next_burst(self) -> float | None:
        return self._free_at if self._turns else None

    def messages(self, now: float) -> Iterator[tuple[Transfer, bytes]]:
        while self._turns and self._free_at <= now:
            transfer = self._turns[0]
            if message := self._next_packet(transfer, now):
                self.controller.on_packet_sent(len(message) + transfer.overhead)
            else:
                self._turns.popleft()
                message = transfer.end_of_turn()
            if message:
                size = len(message) + transfer.overhead
                self._free_at = max(self._free_at, now - _TIMER_SLACK) + size / self._rate(transfer)
                yield transfer, message

    def _next_packet(self, transfer: Transfer, now: float) -> bytes | None:
        rate = self._rate(transfer)
        in_time = transfer.seconds_left(now) > _TURNAROUNDS_SECONDS + transfer.packet_bytes / rate
        if len(transfer.flight) >= self._turn_packets(transfer) or not in_time:
            return None
        return transfer.next_message(now, _TURNAROUNDS_SECONDS + self._radio.air_time(_REPORT_BYTES), rate)

    def _rate(self, transfer: Transfer) -> float:
        """Bytes a second: ours, or the client's if it has been told a lower one."""
        ours, gap = self._radio.byte_rate * self._radio.duty_cycle, transfer.latest.gap
        return min(ours, transfer.packet_bytes / gap) if gap else ours

    def _turn_packets(self, transfer: Transfer) -> int:
        seconds = _TURN_SECONDS if transfer.latest.received else _FIRST_TURN_SECONDS
        packets = round(seconds * self._rate(transfer) / transfer.packet_bytes)
        return min(max(packets, _LEAST_TURN_PACKETS), _MOST_TURN_PACKETS)
