"""When to show each frame. No I/O.

Frames are held to one delay, so that motion is even. It is what nine frames in ten need, but never so much
more than the quickest needs that a round trip of repair would fit in it.
"""

from collections import deque
from typing import NamedTuple

_FRAMES, _PERCENTILE = 50, 0.9
_LEAST_SLACK, _SLACK_RTTS = 0.1, 0.85
_STEADINESS = 0.08  # seconds by which the need must fall before the delay does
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
        needed = min(times[int(_PERCENTILE * len(times))], times[0] + max(_LEAST_SLACK, _SLACK_RTTS * rtt))
        if len(transits) == 1 or not self._target - _STEADINESS < needed < self._target + _STEADINESS / 4:
            self._target = needed
        spacing = min(max(taken - self._last_taken, 0) / _CATCH_UP, _LONGEST_HOLD)
        at = max(now, taken + self._target, min(self._last_shown + spacing, now + _FRAMES * _LONGEST_HOLD / 10))
        self._last_taken, self._last_shown = taken, at
        return Showing(at, at - taken - min(bare for _, bare in transits) + rtt / 2)
