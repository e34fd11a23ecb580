"""How much may be in flight to one client, and how fast it may leave. No I/O.

Loss alone says nothing on a radio link, so it counts as congestion in just two cases:
- it comes with a standing queue, seen as a raised round-trip time; or
- it goes away when the rate is cut, as at a policer or a very short queue.
With a queue the window moves as TCP's does, which is what shares a link fairly with it.
"""

import math
from collections import deque

START_BURST, START_GAP = 16, 0.020  # the thesis's pacing
_MIN_WINDOW, _MAX_START_WINDOW, _MAX_WINDOW = 4, 128, 8192  # packets
_BACK_OFF, _STEP_SECONDS = 0.7, 0.15
_QUEUE_MEMORY_ROUNDS = 8
_BLOATED_SECONDS, _OUTAGE_SECONDS = 0.4, 0.5
_EPOCH_PACKETS, _EPOCHS_BETWEEN_TRIALS = 96, 12
_NOTABLE_LOSS, _MAX_RANDOM_LOSS = 0.05, 0.7


class Controller:
    """Windows are in packets, rates in packets a second."""

    def __init__(self, rtt: float, now: float) -> None:
        self.min_rtt = self.rtt = self._last_rtt = min(max(rtt, 0.0005), 30.0)
        self.in_flight = 0
        self._window = min(START_BURST * (1 + self.rtt / START_GAP), _MAX_START_WINDOW)
        self._starting, self._delivered_at = True, now
        self._rounds = self._resolved = self._queue_until = 0
        self._gap = self._jitter = 0.0
        self._recovering_until = -math.inf
        self._loss_probe = _LossProbe()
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
            # Where a queue shows, delay governs, and a trial would only leave the link idle.
            probing = self._rounds >= self._queue_until or self._loss_probe.on_trial
            if probing and (window := self._loss_probe.observe(count, lost, self.window, self.rtt, now)) is not None:
                self._resize(window, now, backing_off=True)
        self._resolved += count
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
        if not queued:
            # The first round ends after one burst, too early to show a queue.
            if self._limited and self._rounds and not self._loss_probe.on_trial:
                doubled = min(2 * window, self._pipe) if self._starting and self._round_lost < window / 3 else 0
                window = max(doubled, window + max(1, window / 8))
            self._resize(window, now)
        elif self._round_lost > 0:
            # Fewer packets than a fast link carries in a burst's gap cannot be the cause of a queue.
            harmless = min(window, START_BURST, START_GAP / self._gap if self._gap else 0)
            self._resize(max(harmless, window * max(_BACK_OFF, self.min_rtt / rtt)), now, backing_off=True)
        else:
            self._starting = False
            step = min(max(rtt / _STEP_SECONDS, 0.5), 1.5)  # Cubic too grows by time, not by round trips
            bloated = queue > _BLOATED_SECONDS and window * queue / rtt > 2 * _MIN_WINDOW
            self._resize(window * 7 / 8 if bloated else window + self._limited * step, now)
        self._rounds += 1
        self._round_start, self._round_rtts, self._round_lost, self._limited = now, [], 0, False

    def _resize(self, window: float, now: float, backing_off: bool = False) -> None:
        self._window = min(max(window, _MIN_WINDOW), _MAX_WINDOW)
        if backing_off:  # losses of packets already sent must not count twice
            self._starting, self._recovering_until = False, now


class _LossProbe:
    """Tells random loss from a policer's: it sends no more than was arriving, and sees what loss remains.

    A trial is made when loss passes what is known to be random, and now and then while there is any.
    If the loss stays the window is given back; if it goes, the rate is held to what the path delivers.
    """

    def __init__(self) -> None:
        self._random_loss = 0.0
        self._delivery_rates: deque[float] = deque(maxlen=4)
        self._epochs_to_trial = 0  # the first comes as soon as there is loss
        self._trial: tuple[float, float] | None = None  # the window and the loss before it
        self._count = self._lost = 0
        self._length = 0.0
        self._started: float | None = None

    @property
    def on_trial(self) -> bool:
        return self._trial is not None

    def forget_epoch(self) -> None:
        if not self._trial:
            self._started = None

    def observe(self, count: int, lost: int, window: float, rtt: float, now: float) -> float | None:
        """A new window, if an epoch ends with these packets and calls for one."""
        if self._started is None:
            self._started, self._count, self._lost, self._length = now, 0, 0, max(_EPOCH_PACKETS, window)
            return None
        self._count += count
        self._lost += lost
        if self._count < self._length or now <= self._started:
            return None
        loss = min(max(self._lost / self._count, 0.0), 1.0)
        self._delivery_rates.append(self._count * (1 - loss) / (now - self._started))
        self._epochs_to_trial -= 1
        self._started = None
        delivered = max(self._delivery_rates) * rtt
        doubt = _NOTABLE_LOSS + 2 * math.sqrt(loss * (1 - loss) / self._count)
        if self._trial:
            (window, before), self._trial = self._trial, None
            unmoved = loss > max(before - doubt, before / 2)
            self._random_loss = min((loss + (before if unmoved else self._random_loss)) / 2, _MAX_RANDOM_LOSS)
            return window if unmoved else min(window, delivered / (1 - self._random_loss))
        if loss > (self._random_loss + doubt if self._epochs_to_trial > 0 else _NOTABLE_LOSS):
            self._trial, self._epochs_to_trial = (window, loss), _EPOCHS_BETWEEN_TRIALS
            return min(window, max(2 * _MIN_WINDOW, 0.85 * min(window * (1 - loss), delivered)))
        return None
