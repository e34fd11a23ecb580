"""All transfers to one client: one congestion controller, one pacer, turns taken fairly. No I/O."""

import math
from collections import deque
from collections.abc import Iterator

from .congestion import START_BURST, START_GAP, Controller
from .prepared import Prepared
from .settings import Settings
from .transfer import Transfer

_SILENCE_SECONDS = 1.0
_TIMER_SLACK = 0.002  # timers are this coarse, so so much lateness is made up for
_BURST_PAUSE = 0.0005
_IP_AND_UDP_BYTES = 48


class Pacer:
    def __init__(self, settings: Settings, envelope_bytes: int, rtt: float, now: float) -> None:
        self.controller = Controller(rtt, now)
        self.transfers = 0
        self.timer: float | None = None
        self._fixed, self._bit_rate = settings.pacing == "fixed", settings.rate
        self._overhead = envelope_bytes + _IP_AND_UDP_BYTES
        self._turns: deque[Transfer] = deque()
        self._queued: set[Transfer] = set()
        self._next_burst = now
        self._sent_at, self._in_burst = -math.inf, 0

    def offer(self, transfer: Transfer) -> None:
        if transfer not in self._queued:
            self._queued.add(transfer)
            self._turns.append(transfer)

    def next_burst(self) -> float | None:
        """When to call `bursts` again. None while only feedback can change anything."""
        return self._due() if self._turns and self._room() > 0 else None

    def bursts(self, now: float) -> Iterator[tuple[Transfer, Prepared, range]]:
        """The sequence numbers to send now."""
        controller = self.controller
        while self._turns and self._due() <= now and (room := self._room()) > 0:
            transfer = self._turns.popleft()
            wanted, prepared = transfer.wanted, transfer.outcome
            silent = now - transfer.heard_at > max(_SILENCE_SECONDS, 3 * controller.rtt)
            if not wanted or silent or not isinstance(prepared, Prepared):
                self._queued.discard(transfer)
                continue
            rate = START_BURST / START_GAP if self._fixed else controller.rate
            if self._bit_rate:
                rate = min(rate, self._bit_rate / 8 / (prepared.packet_bytes + self._overhead))
            # Pairs at the least: their spacing tells the client the link's speed.
            if now >= self._sent_at + _BURST_PAUSE:
                self._sent_at, self._in_burst = now, 0
            count = min(wanted, room, START_BURST - self._in_burst, max(2, min(START_BURST, round(rate * START_GAP))))
            sequences = range(transfer.next_sequence, transfer.next_sequence + count)
            transfer.next_sequence += count
            transfer.flight.extend((sequence, now) for sequence in sequences)
            controller.on_sent(count, wanted > count or bool(self._turns))
            self._next_burst = max(self._next_burst, now - _TIMER_SLACK) + count / rate
            self._in_burst += count
            self._turns.append(transfer)
            yield transfer, prepared, sequences

    def _due(self) -> float:
        """However late a timer was, a full burst is followed by a pause."""
        return max(self._next_burst, self._sent_at + _BURST_PAUSE * (self._in_burst == START_BURST))

    def _room(self) -> int:
        return START_BURST if self._fixed else int(self.controller.window) - self.controller.in_flight
