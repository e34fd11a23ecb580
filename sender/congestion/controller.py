"""How much may be in flight to one client, and how fast it may leave. No I/O.

Both follow from the model in path_model.py. The window grows by what is delivered, up to a multiple of the model's
pipe, and is spread over a part of the round trip. Only delivery raises it. Two things lower it or its pace:
- overflow.py's bound, once our own sending has caused loss;
- the client's `ceiling`: a rate that it was told, or the spacing of packets that left together.

A client's hint of what the path will take widens only the first round, and no further than its reports bear out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...common.wire.segments import packets_per_report
from .loss_estimate import LossEstimate
from .overflow import Losses, Overflow, Verdict
from .path_model import Departure, PathModel
from .queue_gauge import QueueGauge

MIN_WINDOW_PACKETS, INITIAL_WINDOW_PACKETS, MAX_WINDOW_PACKETS = 4, 20, 8192
WINDOW_GAIN, QUEUED_WINDOW_GAIN, UNQUEUED_WINDOW_GAIN, PACING_GAIN = 1.5, 1.25, 2.0, 2.0
# Unchecked, a hint is good only for a small picture that it would finish. Each report without a queue lets in more.
UNCHECKED_PICTURE_PACKETS, CHECKED_PACKETS, CHECKED_GROWTH = 56, 128, 4
SPARE_PACKETS, OVERFLOW_GAIN = 4, 0.8
HOST_DELAY_SECONDS = 0.05  # a busy end may take this long over a packet, however short the path
DRAIN_ROUNDS, DRAIN_GAIN = 8, 0.75  # a queue that stands so long is emptied, to tell it from a longer path


class InFlight(NamedTuple):
    sequence: int
    sent_at: float
    size: int  # with its seal and IP headers
    departure: Departure | None = None  # None if it left before the address was validated


class Settled(NamedTuple):
    """The packets that one report shows to have arrived or to be lost."""

    packets: Sequence[InFlight]
    lost: int  # among them
    size: int  # of those that were still counted as in flight
    usual_loss: LossEstimate
    arrivals: Sequence[tuple[InFlight, float]]  # when a report could have come, of up to two. The latest is last.


class CongestionController:
    def __init__(self, packet_bytes: int, rtt: float, now: float) -> None:
        self.packet_bytes = packet_bytes
        self.path, self.queue, self._overflow = PathModel(rtt, now), QueueGauge(), Overflow()
        self.ceiling = 0.0  # bytes a second, or 0 if there is none
        self.bytes_in_flight = self.rounds = 0
        self.crowd = 0  # transfers beyond what one client runs. Each may sit on a few packets before it reports.
        self._window = self._arrived = 0.0
        self._hinted_window = self._hinted_rate = 0.0
        self._round_began_at, self._was_window_limited = now, False
        self._app_limited_until, self._standing_rounds = -1.0, 0

    @property
    def window(self) -> float:
        window = min(self._window if self.rounds > 1 else max(self._window, self._initial_window), self._overflow.bound)
        window = min(window, self._most_useful)
        if self._standing_rounds >= DRAIN_ROUNDS:
            window = min(window, DRAIN_GAIN * self.path.pipe)
        return max(window, MIN_WINDOW_PACKETS * self.packet_bytes)

    @property
    def bound(self) -> float:
        return max(self._overflow.bound, MIN_WINDOW_PACKETS * self.packet_bytes)

    @property
    def pacing_rate(self) -> float:
        rate = (1 if self._overflow.is_policed else PACING_GAIN) * self.window / self.path.min_rtt
        if self._hinted_rate and self.rounds < 2 and self._overflow.bound == math.inf:
            rate = max(PACING_GAIN * self._initial_window / self.path.min_rtt, self._hinted_rate)
        return min(rate, self.ceiling or math.inf)

    @property
    def is_even(self) -> bool:
        """Whether the pace is one that the link is thought to keep up with, and no queue has said otherwise."""
        return bool(self._hinted_rate or self.pacing_rate == self.ceiling) and not self.queue.has_shown

    @property
    def likely_rate(self) -> float:
        """What the link will carry in the near future, or 0 if that is unknown."""
        if not self.ceiling and not self.path.rate:
            return 0.0
        return self.pacing_rate if self.rounds < 2 else min(self.pacing_rate, self.path.rate or math.inf)

    @property
    def packet_time(self) -> float:
        """How long the link takes over a full packet, or 0 if that is unknown."""
        rate = self.path.rate if self.rounds > 1 else 0.0
        rate = min(rate, self.ceiling) if rate and self.ceiling else rate or self.ceiling
        return self.packet_bytes / rate if rate else 0.0

    def take_hint(self, size: float, rate: float, wanted: float) -> None:
        """The client expects `size` bytes to get through in a round trip, and lacks `wanted`."""
        if self.rounds > 1 or not rate:
            return
        packet = self.packet_bytes
        self._hinted_window, self._hinted_rate = min(size, CHECKED_PACKETS * packet), rate
        if wanted <= min(2 * size, UNCHECKED_PICTURE_PACKETS * packet):
            self._window = max(self._window, 2 * wanted)  # with room for its repair

    def on_sent(self, size: int, now: float) -> Departure:
        is_app_limited = self.path.delivered <= self._app_limited_until
        departure = self.path.departure(self.bytes_in_flight, self._arrived, is_app_limited, now)
        self.bytes_in_flight += size
        self.queue.on_sent(now)
        self._was_window_limited |= self.bytes_in_flight + self.packet_bytes > self._overflow.bound * (
            1 - self._overflow.is_policed / 4
        )
        return departure

    def on_nothing_to_send(self) -> None:
        self._app_limited_until = self.path.delivered + self.bytes_in_flight

    def on_passed(self, size: int, now: float) -> None:
        """These bytes have left the link, though no report of their own has said so."""
        self.bytes_in_flight, self._arrived = self.bytes_in_flight - size, self._arrived + size
        self._on_delivered(size, now)

    def on_settled(self, settled: Settled, now: float) -> Verdict:
        path, packets = self.path, settled.packets
        self.bytes_in_flight -= settled.size
        if timed := [(packet.sent_at, at - packet.sent_at) for packet, at in settled.arrivals]:
            path.on_rtt(timed[-1][1])
            self.queue.on_report(timed, len(packets), path.min_rtt, self.packet_time)
        arrived = settled.size * (1 - settled.lost / len(packets))
        verdict = self._judge(settled, arrived, now)
        self._arrived += arrived
        # What was lost at random has taken its share of the link all the same.
        self._on_delivered(settled.size * (1 - verdict.ours / len(packets)), now)
        if settled.arrivals and (last := settled.arrivals[-1][0]).departure:
            path.on_arrival(last.departure, last.sent_at, settled.arrivals[-1][1], self.queue.is_standing)
            if last.sent_at >= self._round_began_at:
                self._next_round(now)
        return verdict

    @property
    def _initial_window(self) -> float:
        """With no spacing to lower it, the link may be the slowest of all."""
        return (INITIAL_WINDOW_PACKETS if self.ceiling else MIN_WINDOW_PACKETS) * self.packet_bytes

    @property
    def _most_useful(self) -> float:
        """What keeps a link busy at the ceiling. More would only be wasted when it fades."""
        if not self.ceiling:
            return math.inf
        unreported = packets_per_report(self.packet_bytes / self.ceiling) * (1 + self.crowd) * self.packet_bytes
        on_the_way = max(self.ceiling * max(self.path.min_rtt, HOST_DELAY_SECONDS), self.packet_bytes)
        return UNQUEUED_WINDOW_GAIN * on_the_way + max(self.path.aggregation, unreported)

    def _judge(self, settled: Settled, arrived: float, now: float) -> Verdict:
        packets, queue, path = settled.packets, self.queue, self.path
        if not (last := packets[-1].departure):
            return Verdict()
        peak = max(each.departure.in_flight + each.size for each in packets if each.departure)
        held = self._arrived + arrived - last.arrived
        least = min(path.rate, path.latest_rate) * path.min_rtt + SPARE_PACKETS * self.packet_bytes
        counts = len(packets), settled.lost, packets[0].sent_at, peak, held, OVERFLOW_GAIN * path.pipe, least
        return self._overflow.judge(Losses(*counts, settled.usual_loss, queue.is_crowded, queue.is_standing), now)

    def _on_delivered(self, size: float, now: float) -> None:
        self.path.on_delivered(size, now)
        if self.rounds == 1:
            self._window = max(self._window, self._initial_window)
        grown = self._window + size
        if self.rounds == 1 and self._window < self._hinted_window and not self.queue.is_crowded:
            grown = max(grown, min(self._window + CHECKED_GROWTH * size, self._hinted_window))
        if self.rounds > 1 or self.queue.is_standing:
            gain = WINDOW_GAIN if self.queue.has_shown else UNQUEUED_WINDOW_GAIN
            gain = QUEUED_WINDOW_GAIN if self.queue.is_standing else gain
            spare = SPARE_PACKETS * self.packet_bytes * (1 if self.queue.is_standing else 1 + self.crowd)
            grown = min(grown, gain * self.path.pipe + spare, MAX_WINDOW_PACKETS * self.packet_bytes)
        if self.rounds == 1:
            grown = max(grown, self._window)
        if self.rounds:
            self._window = grown

    def _next_round(self, now: float) -> None:
        path, queue = self.path, self.queue
        if not self.rounds:
            self._window = max(self._window, self._initial_window) + path.latest_rate * path.min_rtt
        self._standing_rounds = (
            self._standing_rounds + 1 if queue.has_stood_all_round(path.min_rtt, self.packet_time) else 0
        )
        if self._standing_rounds > DRAIN_ROUNDS + 1:
            path.min_rtt, self._standing_rounds = queue.least_rtt, 0
        queue.next_round()
        path.next_round()
        least = MIN_WINDOW_PACKETS * self.packet_bytes
        self._overflow.next_round(
            self._was_window_limited, queue.is_standing, path.smoothed_rtt, least, self.packet_bytes
        )
        self.rounds, self._round_began_at, self._was_window_limited = self.rounds + 1, now, False
