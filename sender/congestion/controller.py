"""How much may be in flight to one client, and how fast it may leave. No I/O.

Two limits hold at once.
- The pacing rate never passes the link's rate, which the client measures from packets that
  left back to back. Alone on a link, this keeps its queue empty.
- The congestion window shares a link with other flows. It changes once a round trip.

Loss alone says nothing on a radio link, so it counts as congestion in just two cases:
- it comes with a standing queue, seen as a raised round-trip time; or
- it goes away when the rate is cut, as at a policer or a very short queue (see loss_probe.py).
With a queue the window moves as TCP's does, which is what shares a link fairly with it.

Sizes count IP headers, and rates are in bytes a second. Constants that count packets mean full ones.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ...common.links.udp import BURST_PACKETS
from ...common.wire.segments import packets_per_report
from .loss_probe import NOTABLE_LOSS, LossProbe
from .rtt import RttEstimator

BURST_INTERVAL = 0.020  # the thesis's pacing
FIRST_CONTACT_BURST_INTERVAL = 0.010  # the least, while the link's rate rests on a few small packets

MIN_WINDOW_PACKETS, MAX_INITIAL_WINDOW_PACKETS, MAX_WINDOW_PACKETS = 4, 128, 8192
PIPE_GAIN = 1.5
SPARE_PACKETS = 2  # beyond those that a client holds before it reports; all are wasted if the link fades
SLOW_START_PACING_GAIN, PACING_GAIN = 2.0, 1.25
SLOW_START_MAX_LOSS, SLOW_START_LEAST_GAIN = 1 / 3, 1.25
EMPTY_QUEUE_GROWTH = 1 / 8
LOSS_REDUCTION_FACTOR = 0.7  # Cubic's
GROWTH_INTERVAL, MIN_GROWTH_PACKETS, MAX_GROWTH_PACKETS = 0.1, 0.6, 2.0  # Cubic too grows by time, not by rounds
BLOATED_QUEUE_SECONDS, BLOAT_REDUCTION_FACTOR = 0.4, 7 / 8
MIN_QUEUE_SECONDS, MIN_QUEUE_SHARE, MIN_QUEUE_PACKETS, JITTER_MARGIN = 0.005, 1 / 8, 3, 3
SUDDEN_FALL_SHARE, SUDDEN_FALL_PACKETS = 1 / 12, 4
QUEUE_MEMORY_ROUNDS, SETTLING_ROUNDS = 8, 3
LOSS_MEMORY_PACKETS = 512
OUTAGE_SECONDS, OUTAGE_RTTS = 0.5, 4


class Acked(NamedTuple):
    """The packets that one report accounts for."""

    packets: int
    lost_packets: int  # among them
    size: int
    last_sent_at: float
    rtt: float | None


@dataclass
class _Round:
    """From a packet's leaving until the report of it."""

    started_at: float
    rtts: list[float] = field(default_factory=list)
    lost_packets: int = 0
    delivered_packets: int = 0
    window_limited: bool = False

    @property
    def rtt(self) -> float:
        """The least, since jitter only adds delay; of the later samples, since a queue takes time to build."""
        return min(self.rtts[len(self.rtts) // 2 :])


class CongestionController:
    def __init__(self, packet_bytes: int, initial_rtt: float, known_route: bool, now: float) -> None:
        self.packet_bytes = packet_bytes
        self.rtt = RttEstimator(initial_rtt)
        self.link_rate = 0.0  # 0 until the client has measured it
        self.bytes_in_flight = 0
        self.rounds = 0
        initial_packets = min(BURST_PACKETS * (1 + self.rtt.smoothed / BURST_INTERVAL), MAX_INITIAL_WINDOW_PACKETS)
        self._window = initial_packets * packet_bytes
        self._initial_rate = math.inf if known_route else BURST_PACKETS * packet_bytes / FIRST_CONTACT_BURST_INTERVAL
        self._slow_start = True
        self._round = _Round(now)
        self._acked_packets, self._acked_at, self._loss_rate = 0, now, 0.0
        self._recovery_started_at = math.nextafter(now, -math.inf)  # a first flight is no part of the window
        self._queue_remembered_until, self._settled_at_round, self._peak_rtt = 0, SETTLING_ROUNDS, 0.0
        self._loss_probe, self._rtt_before_trial = LossProbe(), 0.0

    @property
    def congestion_window(self) -> float:
        """Until a round has ended, only the link's rate says how much is safe."""
        return self._window if self.rounds else min(self._window, self._pipe_bytes)

    @property
    def pacing_rate(self) -> float:
        return min(self._window_rate, self.link_rate or math.inf)

    @property
    def packet_time(self) -> float:
        """How long the link takes over a full packet, or 0 if that is unknown."""
        return self.packet_bytes / self.link_rate if self.link_rate else 0.0

    def on_packet_sent(self, size: int) -> None:
        self.bytes_in_flight += size

    def on_more_to_send(self) -> None:
        """A window grows only while it is what holds sending back, and not the link's rate."""
        is_full = self.bytes_in_flight + self.packet_bytes > self.congestion_window
        self._round.window_limited |= is_full or self._window_rate < (self.link_rate or math.inf)

    def on_packets_acked(self, acked: Acked, now: float) -> None:
        self.bytes_in_flight -= acked.size
        self._acked_packets, self._acked_at = self._acked_packets + acked.packets, now
        surprise = acked.lost_packets - acked.packets * self._loss_rate
        self._loss_rate += surprise / min(self._acked_packets, max(LOSS_MEMORY_PACKETS, acked.packets))
        self._round.delivered_packets += acked.packets - acked.lost_packets
        if acked.rtt is not None:
            self.rtt.add_sample(acked.rtt)
            self._round.rtts.append(acked.rtt)
        if acked.last_sent_at > self._recovery_started_at:  # older losses have been answered already
            self._round.lost_packets += acked.lost_packets
            self._probe_loss(acked, now)
        # The first round lasts until the link's rate rests on more than a packet or two.
        if acked.last_sent_at >= self._round.started_at and self._round.rtts and self._acked_packets >= BURST_PACKETS:
            self._on_round_end(now)

    def on_packets_expired(self, size: int, now: float) -> None:
        """Nothing was heard of them. If that goes on, it is an outage."""
        self.bytes_in_flight -= size
        if now - self._acked_at > max(OUTAGE_SECONDS, OUTAGE_RTTS * self.rtt.smoothed):
            self._set_window(self._window / 2)
            self._slow_start = True

    @property
    def _window_rate(self) -> float:
        if not self.rounds:
            return self._initial_rate
        return (SLOW_START_PACING_GAIN if self._slow_start else PACING_GAIN) * self._window / self.rtt.smoothed

    @property
    def _pipe_bytes(self) -> float:
        """Enough to keep the link busy until reports come back."""
        if not self.link_rate:
            return MIN_WINDOW_PACKETS * self.packet_bytes
        unreported = packets_per_report(self.packet_time) + SPARE_PACKETS
        return PIPE_GAIN * self.link_rate * self.rtt.minimum + unreported * self.packet_bytes

    def _probe_loss(self, acked: Acked, now: float) -> None:
        # Where a queue shows, delay governs, and a trial would only leave the link idle. The first is
        # always made: it also drains a queue that was there before us, which would count as path.
        if self.rounds >= self._queue_remembered_until or self._loss_probe.must_run:
            packets = self.congestion_window / self.packet_bytes
            verdict = self._loss_probe.observe(acked.packets, acked.lost_packets, packets, self.rtt.smoothed, now)
            if verdict is None:
                return
            self._enter_recovery(verdict * self.packet_bytes, now)
            if self._loss_probe.on_trial:
                self._rtt_before_trial = self.rtt.minimum
            else:  # if a queue drained meanwhile, it was no policer, and the window may grow until one shows again
                self._slow_start = self._rtt_before_trial > (1 + MIN_QUEUE_SHARE) * self.rtt.minimum

    def _on_round_end(self, now: float) -> None:
        self._window = self.congestion_window
        if queued := self._queue_is_standing():
            self._queue_remembered_until = self.rounds + QUEUE_MEMORY_ROUNDS
            self._loss_probe.forget_epoch()
        if self._queue_fell_suddenly():
            self._enter_recovery(self._window * LOSS_REDUCTION_FACTOR, now)
        elif not queued:
            self._on_empty_queue()
        elif self._round.lost_packets > 0:
            self._on_queue_with_loss(now)
        else:
            self._on_queue_without_loss()
        self.rounds += 1
        self._round = _Round(now)

    @property
    def _queue_delay(self) -> float:
        return self._round.rtt - self.rtt.minimum

    def _queue_is_standing(self) -> bool:
        noise = JITTER_MARGIN * self.rtt.jitter / math.sqrt(len(self._round.rtts))
        least = max(MIN_QUEUE_SECONDS, MIN_QUEUE_SHARE * self.rtt.minimum, MIN_QUEUE_PACKETS * self.packet_time, noise)
        return self._queue_delay >= least

    def _queue_fell_suddenly(self) -> bool:
        """A full queue drops TCP's bursts sooner than our paced packets. Its sudden fall is a loss that we missed."""
        if self.rounds < self._settled_at_round or not self._round.window_limited:
            self._peak_rtt = 0.0
            return False
        self._peak_rtt = max(self._peak_rtt, self._round.rtt)
        least = max(
            SUDDEN_FALL_SHARE * self._peak_rtt, SUDDEN_FALL_PACKETS * self.packet_time, JITTER_MARGIN * self.rtt.jitter
        )
        return self._peak_rtt - self._round.rtt > least

    def _on_empty_queue(self) -> None:
        """The link has room, so any loss is random. The first round ends too early to tell."""
        if self._round.window_limited and self.rounds and not self._loss_probe.on_trial:
            grown = self._window + max(self.packet_bytes, EMPTY_QUEUE_GROWTH * self._window)
            if self._slow_start and self._round.lost_packets * self.packet_bytes < SLOW_START_MAX_LOSS * self._window:
                # Jitter can make a link look far faster than it is, so doubling needs proof of delivery.
                delivered = self._round.delivered_packets * self.packet_bytes
                proven = max(SLOW_START_LEAST_GAIN * self._window, 2 * delivered)
                grown = max(grown, min(2 * self._window, proven, self._pipe_bytes))
            self._set_window(grown)

    def _on_queue_with_loss(self, now: float) -> None:
        # Less than a fast link carries between two bursts cannot be the cause of a queue.
        harmless = min(self._window, BURST_PACKETS * self.packet_bytes, BURST_INTERVAL * self.link_rate)
        if (
            self._window
            <= max(harmless, MIN_WINDOW_PACKETS * self.packet_bytes) + MAX_GROWTH_PACKETS * self.packet_bytes
        ):
            self.rtt.minimum += self._queue_delay / 2  # so the path itself has grown longer
        factor = LOSS_REDUCTION_FACTOR
        if self._loss_rate > NOTABLE_LOSS / 2:  # common loss is mostly random, and emptying the queue is enough
            factor = max(factor, self.rtt.minimum / self._round.rtt)
        self._enter_recovery(max(harmless, self._window * factor), now)

    def _on_queue_without_loss(self) -> None:
        self._slow_start = False
        ours_in_queue = self._window * self._queue_delay / self._round.rtt
        if self._queue_delay > BLOATED_QUEUE_SECONDS and ours_in_queue > 2 * MIN_WINDOW_PACKETS * self.packet_bytes:
            self._set_window(self._window * BLOAT_REDUCTION_FACTOR)
        elif self._round.window_limited:
            packets = min(max(self._round.rtt / GROWTH_INTERVAL, MIN_GROWTH_PACKETS), MAX_GROWTH_PACKETS)
            self._set_window(self._window + packets * self.packet_bytes)

    def _enter_recovery(self, window: float, now: float) -> None:
        self._set_window(window)
        self._slow_start, self._recovery_started_at = False, now
        self._settled_at_round = self.rounds + SETTLING_ROUNDS

    def _set_window(self, window: float) -> None:
        self._window = min(max(window, MIN_WINDOW_PACKETS * self.packet_bytes), MAX_WINDOW_PACKETS * self.packet_bytes)
