"""How much may be in flight to one client, and how fast it may leave. No I/O.

Loss alone says nothing on a radio link, so it counts as congestion in just two cases:
- it comes with a standing queue, seen as a raised round-trip time; or
- it goes away when the rate is cut, as at a policer or a very short queue.
With a queue the window moves as TCP's does, which is what shares a link fairly with it.
"""

import math

from .loss_probe import NOTABLE_LOSS, LossProbe

START_BURST, START_GAP = 16, 0.020  # the thesis's pacing
_MIN_WINDOW, _MAX_START_WINDOW, _MAX_WINDOW = 4, 128, 8192  # packets
_BACK_OFF, _STEP_SECONDS = 0.7, 0.15
_QUEUE_MEMORY_ROUNDS, _SETTLING_ROUNDS = 8, 3
_BLOATED_SECONDS, _OUTAGE_SECONDS = 0.4, 0.5


class Controller:
    """Windows are in packets, rates in packets a second."""

    def __init__(self, rtt: float, now: float) -> None:
        self.min_rtt = self.rtt = self._last_rtt = min(max(rtt, 0.0005), 30.0)
        self.in_flight = 0
        self._window = min(START_BURST * (1 + self.rtt / START_GAP), _MAX_START_WINDOW)
        self._starting, self._delivered_at = True, now
        self._rounds = self._resolved = self._queue_until = 0
        self._gap = self._jitter = self._peak_rtt = self._loss_rate = 0.0
        self._settled_round = _SETTLING_ROUNDS
        self._recovering_until = -math.inf
        self._loss_probe = LossProbe()
        self._round_start, self._round_rtts, self._round_lost, self._limited = now, list[float](), 0, False

    @property
    def window(self) -> float:
        """Until a round trip has been measured, the spacing of the first arrivals bounds it."""
        return self._window if self._rounds else min(self._window, self._pipe)

    @property
    def _pipe(self) -> float:
        """A little more than the path holds, going by the spacing of packets that left together."""
        return _MIN_WINDOW + (1.25 * self.min_rtt / self._gap if self._gap else 0)

    @property
    def rate(self) -> float:
        if not self._rounds:
            return min(START_BURST / START_GAP, 1.25 / self._gap if self._gap else math.inf)
        return (2.0 if self._starting else 1.25) * self._window / self.rtt

    def note_spacing(self, gap: float) -> None:
        self._gap = gap or self._gap

    def on_sent(self, count: int, wants_more: bool) -> None:
        self.in_flight += count
        self._limited |= wants_more

    def on_resolved(self, count: int, lost: int, sent_at: float, rtt: float | None, now: float) -> None:
        """`count` packets, the last sent at `sent_at`, are accounted for; `lost` more are reported lost."""
        self.in_flight -= count
        self._delivered_at = now
        if rtt is not None:
            self.min_rtt = min(self.min_rtt, rtt)
            self._jitter += (abs(rtt - self._last_rtt) - self._jitter) / 16
            self.rtt, self._last_rtt = self.rtt + (rtt - self.rtt) / 4, rtt
            self._round_rtts.append(rtt)
        if sent_at > self._recovering_until:
            self._round_lost += lost
            # Where a queue shows, delay governs, and a trial would only leave the link idle. The first is
            # always made: it also drains a queue that was there before us, which min_rtt would count as path.
            probing = self._rounds >= self._queue_until or self._loss_probe.must_run
            if probing and (window := self._loss_probe.observe(count, lost, self.window, self.rtt, now)) is not None:
                self._resize(window, now, backing_off=True)
        self._resolved += count
        self._loss_rate += (lost - count * self._loss_rate) / min(self._resolved, 512)
        # The first round lasts until the spacing rests on more than a packet or two.
        if sent_at >= self._round_start and self._round_rtts and self._resolved >= START_BURST:
            self._end_round(now)

    def on_expired(self, count: int, now: float) -> None:
        """Packets of which nothing was heard. If that goes on, it is an outage."""
        self.in_flight -= count
        if now - self._delivered_at > max(_OUTAGE_SECONDS, 4 * self.rtt):
            self._resize(self._window / 2, now)
            self._starting = True

    def _end_round(self, now: float) -> None:
        # The least, since jitter only adds delay; of the later samples, since a queue takes time to build.
        window, rtt = self.window, min(self._round_rtts[len(self._round_rtts) // 2 :])
        queue = rtt - self.min_rtt
        queued = queue >= max(0.005, self.min_rtt / 8, 2 * self._gap, 3 * self._jitter / len(self._round_rtts) ** 0.5)
        if queued:
            self._queue_until = self._rounds + _QUEUE_MEMORY_ROUNDS
            self._loss_probe.forget_epoch()
        if self._neighbour_backed_off(rtt):
            self._resize(window * _BACK_OFF, now, backing_off=True)
        elif not queued:
            # The first round ends after one burst, too early to show a queue.
            if self._limited and self._rounds and not self._loss_probe.on_trial:
                doubled = min(2 * window, self._pipe) if self._starting and self._round_lost < window / 3 else 0
                window = max(doubled, window + max(1, window / 8))
            self._resize(window, now)
        elif self._round_lost > 0:
            # Fewer packets than a fast link carries in a burst's gap cannot be the cause of a queue.
            harmless = min(window, START_BURST, START_GAP / self._gap if self._gap else 0)
            if window <= max(harmless, _MIN_WINDOW):  # so the path itself has grown longer
                self.min_rtt += queue / 2
            # Where loss is common it is mostly random, and emptying the queue is enough.
            factor = max(_BACK_OFF, self.min_rtt / rtt) if self._loss_rate > NOTABLE_LOSS / 2 else _BACK_OFF
            self._resize(max(harmless, window * factor), now, backing_off=True)
        else:
            self._starting = False
            step = min(max(rtt / _STEP_SECONDS, 0.6), 1.2)  # Cubic too grows by time, not by round trips
            bloated = queue > _BLOATED_SECONDS and window * queue / rtt > 2 * _MIN_WINDOW
            self._resize(window * 7 / 8 if bloated else window + self._limited * step, now)
        self._rounds += 1
        self._round_start, self._round_rtts, self._round_lost, self._limited = now, [], 0, False

    def _neighbour_backed_off(self, rtt: float) -> bool:
        """A full queue drops TCP's bursts sooner than our paced packets. Its sudden fall is a loss that we missed."""
        if self._rounds < self._settled_round or not self._limited:
            self._peak_rtt = 0.0
            return False
        self._peak_rtt = max(self._peak_rtt, rtt)
        fall = self._peak_rtt - rtt
        return fall > max(self._peak_rtt / 12, 4 * self._gap, 3 * self._jitter)

    def _resize(self, window: float, now: float, backing_off: bool = False) -> None:
        self._window = min(max(window, _MIN_WINDOW), _MAX_WINDOW)
        if backing_off:  # losses of packets already sent must not count twice
            self._starting, self._recovering_until = False, now
            self._settled_round = self._rounds + _SETTLING_ROUNDS
