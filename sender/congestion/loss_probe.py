"""Tells random loss from a policer's: it sends no more than was arriving, and sees what loss remains.

A trial is made when loss passes what is known to be random, and now and then while there is any.
If the loss stays the window is given back; if it goes, the rate is held to what the path delivers.
"""

import math
from collections import deque

_EPOCH_PACKETS, _EPOCHS_BETWEEN_TRIALS = 64, 16
NOTABLE_LOSS, _MAX_RANDOM_LOSS = 0.05, 0.7
_MIN_TRIAL_WINDOW = 8


class LossProbe:
    def __init__(self) -> None:
        self._random_loss = 0.0
        self._delivery_rates: deque[float] = deque(maxlen=4)
        self._epochs_to_trial = 0  # the first comes as soon as there is loss
        self._trial: tuple[float, float] | None = None  # the window and the loss before it
        self._count = self._lost = 0
        self._length = 0.0
        self._tried = False
        self._started: float | None = None

    @property
    def on_trial(self) -> bool:
        return self._trial is not None

    @property
    def must_run(self) -> bool:
        return self.on_trial or not self._tried

    def forget_epoch(self) -> None:
        if not self.must_run:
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
        doubt = NOTABLE_LOSS + 2 * math.sqrt(loss * (1 - loss) / self._count)
        if self._trial:
            (window, before), self._trial, self._tried = self._trial, None, True
            unmoved = loss > max(before - doubt, before / 2)
            self._random_loss = min((loss + (before if unmoved else self._random_loss)) / 2, _MAX_RANDOM_LOSS)
            return window if unmoved else min(window, delivered / (1 - self._random_loss))
        if loss > (self._random_loss + doubt if self._epochs_to_trial > 0 else NOTABLE_LOSS):
            self._trial, self._epochs_to_trial = (window, loss), _EPOCHS_BETWEEN_TRIALS
            return min(window, max(_MIN_TRIAL_WINDOW, 0.85 * min(window * (1 - loss), delivered)))
        return None
