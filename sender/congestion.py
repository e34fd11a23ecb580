"""How much may be in flight to one client, and how fast it may leave. No I/O.

Loss alone says nothing on a radio link, so it counts as congestion in just two cases:
- it comes with a standing queue, seen as a raised round-trip time; or
- it goes away when the rate is cut, as at a policer or a very short queue.
With a queue the window moves as TCP's does, which is what shares a link fairly with it.
"""

import math

START_BURST, START_GAP = 16, 0.020  # the thesis's pacing
_MIN_WINDOW, _MAX_START_WINDOW, _MAX_WINDOW = 4, 128, 8192  # packets
_BACK_OFF = 0.7
_BLOATED_SECONDS = 0.4
_TRIAL_PACKETS = 64


class Controller:
    """Windows are in packets, rates in packets a second."""

    def __init__(self, rtt: float, now: float) -> None:
        self.min_rtt = self.rtt = min(max(rtt, 0.0005), 30.0)
        self.in_flight = 0
        self._window = min(START_BURST * (1 + self.rtt / START_GAP), _MAX_START_WINDOW)
        self._starting = True
        self._rounds = 0
        self._gap = 0.0
        self._recovering_until = -math.inf
        self._loss_probe = _LossProbe()
        self._round_start, self._round_rtt, self._round_lost, self._limited = now, math.inf, 0, False

    @property
    def window(self) -> float:
        """Until a round trip has been measured, the spacing of the first arrivals bounds it."""
        if self._rounds:
            return self._window
        return min(self._window, _MIN_WINDOW + 1.25 * self.min_rtt / self._gap) if self._gap else _MIN_WINDOW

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
        if rtt is not None:
            self.min_rtt = min(self.min_rtt, rtt)
            self.rtt += (rtt - self.rtt) / 4
            self._round_rtt = min(self._round_rtt, rtt)
        if sent_at > self._recovering_until:
            self._round_lost += lost
            if factor := self._loss_probe.observe(count, lost):
                self._resize(self._window * factor, now, backing_off=True)
        if sent_at >= self._round_start and self._round_rtt < math.inf:
            self._end_round(now)

    def on_expired(self, count: int, now: float) -> None:
        """Packets of which nothing was heard. Most of a window of them is an outage."""
        self.in_flight -= count
        if count >= self.window / 2:
            self._resize(self._window / 2, now)
            self._starting = True

    def _end_round(self, now: float) -> None:
        window = self.window
        queue = self._round_rtt - self.min_rtt
        if queue < max(0.005, self.min_rtt / 8, 2 * self._gap):
            # The first sample comes after one burst, too early to show a queue.
            if self._limited and self._rounds and not self._loss_probe.on_trial:
                window = 2 * window if self._starting else window + max(1, window / 8)
            self._resize(window, now)
        elif self._round_lost > 0:
            self._resize(window * max(_BACK_OFF, self.min_rtt / self._round_rtt), now, backing_off=True)
            self._loss_probe.restart()
        else:
            self._starting = False
            bloated = queue > _BLOATED_SECONDS and window * queue / self._round_rtt > 2 * _MIN_WINDOW
            self._resize(window * 7 / 8 if bloated else window + self._limited, now)
        self._rounds += 1
        self._begin_round(now)

    def _resize(self, window: float, now: float, backing_off: bool = False) -> None:
        self._window = min(max(window, _MIN_WINDOW), _MAX_WINDOW)
        if backing_off:  # losses of packets already sent must not count twice
            self._starting, self._recovering_until = False, now

    def _begin_round(self, now: float) -> None:
        self._round_start, self._round_rtt, self._round_lost, self._limited = now, math.inf, 0, False


class _LossProbe:
    """Tells random loss from a policer's: cuts the rate for a while, and sees whether loss falls."""

    def __init__(self) -> None:
        self._random_loss = 0.0
        self.restart()

    @property
    def on_trial(self) -> bool:
        return self._cut < 1

    def restart(self) -> None:
        self._count = self._lost = 0
        self._cut, self._suspected = 1.0, 0.0

    def observe(self, count: int, lost: int) -> float | None:
        """A factor for the window, if it should change."""
        self._count += count
        self._lost += lost
        if self._count < _TRIAL_PACKETS:
            return None
        loss, cut, suspected = min(max(self._lost / self._count, 0.0), 0.95), self._cut, self._suspected
        usual = self._random_loss
        doubt = 0.04 + 3 * math.sqrt(usual * (1 - usual) / self._count)
        self.restart()
        if cut < 1:
            if loss > usual + (suspected - usual) / 3:  # no better for slowing down
                self._random_loss = (loss + suspected) / 2
                return 1 / cut
            self._random_loss = min(max(usual, loss), suspected)
        elif loss > usual + doubt:
            self._cut, self._suspected = 0.85 * (1 - loss) / (1 - usual), loss
            return self._cut
        else:
            self._random_loss += (loss - usual) / (2 if loss < usual - doubt else 8)
        return None
