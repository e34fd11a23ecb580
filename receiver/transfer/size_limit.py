"""The largest datagram that a route carries, found and raised again as in RFC 8899. No I/O.

The size steps down when markers, which are small, keep arriving while the packets before them do not. All transfers on
the route add to that evidence.
"""

import math
import time

from ...common.spec import DEFAULT_PACKET_SIZE, MIN_PACKET_SIZE

_STEPS = (DEFAULT_PACKET_SIZE, 512, 256, MIN_PACKET_SIZE)
RAISE_SECONDS = 600.0  # the RFC's PMTU_RAISE_TIMER
_FULL_SHARE, _SMALL_PICTURES = 0.9, 6
_UNCONFIRMED_MARKERS, _UNCONFIRMED_LOSSES = 4, 5
_CONFIRMED_ROUNDS, _CONFIRMED_LOSSES = 6, 16


def _next_smaller(size: int) -> int:
    return next((step for step in _STEPS if step < size), 0)


class SizeLimit:
    """`size` is 0 while there is none. `tried_at` is the Unix time at which a larger one last failed."""

    def __init__(self, size: int = 0, tried_at: float = 0.0, is_remembered: bool = False) -> None:
        self.size, self.tried_at = size, tried_at
        self._is_remembered, self._largest, self._pictures = is_remembered, 0, 0
        self._markers = self._rounds = self._lost = 0
        self._round_began_at = -math.inf

    def fitting(self, asked: int) -> int:
        return min(asked, self.size or asked)

    def is_in_doubt(self, in_use: int) -> bool:
        """Whether packets of this size may all be lost, so that few should be risked."""
        return not (self._is_remembered or self._is_confirmed(in_use) or self._pictures >= _SMALL_PICTURES)

    def on_datagram(self, size: int, in_use: int) -> None:
        self._largest = max(self._largest, size)
        if size > _next_smaller(in_use):
            self._forget_losses()
        if 0 < self.size < size:
            self.size, self.tried_at = size, 0.0 if size in _STEPS else self.tried_at

    def on_picture(self) -> None:
        self._pictures += 1
        self._forget_losses()

    def is_too_large(self, in_use: int, lost: int, rtt: float, now: float) -> bool:
        """After a marker that shows so many more packets to be lost."""
        self._markers, self._lost = self._markers + 1, self._lost + lost
        if now - self._round_began_at > rtt / 2:
            self._rounds, self._round_began_at = self._rounds + 1, now
        if self._is_confirmed(in_use):
            return self._rounds >= _CONFIRMED_ROUNDS and self._lost >= _CONFIRMED_LOSSES
        return self._markers >= _UNCONFIRMED_MARKERS and self._lost >= _UNCONFIRMED_LOSSES

    def step_down(self, failed: int) -> None:
        """Bad luck could explain only a few losses, so then a probe follows at once."""
        if smaller := _next_smaller(failed):
            self.size, self.tried_at = self.fitting(smaller), 0.0 if 0 < self._lost < _CONFIRMED_LOSSES else time.time()
        self._forget_losses()

    def take_probe(self, asked: int) -> int:
        """The size to try now with a single padded answer, or 0."""
        if not 0 < self.size < asked or abs(time.time() - self.tried_at) < RAISE_SECONDS:
            return 0
        self.tried_at = time.time()
        return min(each for each in (*_STEPS, asked) if each > self.size)

    def _is_confirmed(self, in_use: int) -> bool:
        return self._largest > _FULL_SHARE * in_use

    def _forget_losses(self) -> None:
        self._markers = self._rounds = self._lost = 0
        self._round_began_at = -math.inf
