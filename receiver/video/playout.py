"""When to show each frame. No I/O.

A fresh picture matters more than even motion. So frames are held only to even out small jitter, and one that
waited for repair is shown when it comes.
"""

from collections import deque
from typing import NamedTuple

_FRAMES, _PERCENTILE = 50, 0.9
_MOST_SLACK = 0.05  # beyond what the quickest frame needs
_STEADINESS = 0.04  # seconds by which the need must fall before the delay does
_CLOCK_STEP = 30.0
_CATCH_UP, _LONGEST_HOLD = 4, 0.05  # late frames are played this many times as fast


class Showing(NamedTuple):
    at: float
    delay: float  # since the frame was taken, without the coding; the two clocks need not agree


class Playout:
    def __init__(self) -> None:
        self._transits: deque[tuple[float, float]] = deque(maxlen=_FRAMES)  # with and without the frame's air time
        self._target = self._last_taken = self._last_shown = 0.0

    def schedule(self, taken: float, air_time: float, rtt: float, now: float) -> Showing:
        """For a frame that has come whole. `taken` is by the sender's clock."""
        transit, transits = now - taken, self._transits
        if transits and abs(transit - transits[-1][0]) > _CLOCK_STEP:
            transits.clear()
        transits.append((transit, transit - air_time))
        times = sorted(each for each, _ in transits)
        needed = min(times[int(_PERCENTILE * len(times))], times[0] + _MOST_SLACK)
        if len(transits) == 1 or not self._target - _STEADINESS < needed < self._target + _STEADINESS / 4:
            self._target = needed
        spacing = min(max(taken - self._last_taken, 0) / _CATCH_UP, _LONGEST_HOLD)
        at = max(now, taken + self._target, min(self._last_shown + spacing, now + _FRAMES * _LONGEST_HOLD / 10))
        self._last_taken, self._last_shown = taken, at
        return Showing(at, at - taken - min(bare for _, bare in transits) + rtt / 2)
