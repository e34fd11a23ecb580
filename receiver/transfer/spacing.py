"""A ceiling on a link's rate, from the spacing of packets that left together. No I/O.

It proves nothing, since a link that delivers in bunches shows almost none. It can only keep a sender from going faster.
"""

import math
from collections import deque

_SAMPLES, _FEW_SAMPLES, _LATEST_SAMPLES = 32, 4, 2
_SAMPLE_SECONDS, _SAMPLE_RTTS = 10.0, 8
_FASTEST, _TELLING_BYTES = 1e10, 100  # more than a bare token takes, even sealed
_ESTIMATE_SECONDS = 0.005
_EVEN_RATIO, _EVEN_SLACK_SECONDS, _UNEVEN_GAIN = 1.25, 0.0004, 2


class Spacing:
    def __init__(self) -> None:
        self.rate = 0.0  # bytes a second, with IP headers; 0 if unknown
        self.is_rough = False  # measured on datagrams so small that jitter may be all that it shows
        self.is_even = True  # as far as is known, the spacings agree
        self._samples: deque[tuple[float, float, int]] = deque(maxlen=_SAMPLES)  # when, rate, size
        self._estimated_at = -math.inf

    @property
    def is_settled(self) -> bool:
        return len(self._samples) >= _FEW_SAMPLES

    def note(self, size: int, seconds: float, rtt: float, now: float) -> None:
        """A packet came this long after its neighbour."""
        samples = self._samples
        if size >= _TELLING_BYTES and self.is_rough:
            samples.clear()
        elif size < _TELLING_BYTES and samples and not self.is_rough:
            return
        self.is_rough = size < _TELLING_BYTES
        samples.append((now, size / max(seconds, size / _FASTEST), size))
        while len(samples) > _FEW_SAMPLES and now - samples[0][0] > max(_SAMPLE_SECONDS, _SAMPLE_RTTS * rtt):
            samples.popleft()
        if len(samples) < _SAMPLES or now - self._estimated_at > _ESTIMATE_SECONDS:
            self._estimate(size, now)

    def note_least(self, size: int, seconds: float, rtt: float, now: float) -> None:
        """A packet came this long after one that it did not leave with. Under heavy loss few pairs survive."""
        if self._samples and not self.is_settled and seconds * self.rate < size:
            self.note(size, seconds, rtt, now)

    def _estimate(self, size: int, now: float) -> None:
        """Pauses and other traffic only lengthen a spacing, so the faster samples count. So does a rise just now."""
        rates = [rate for _, rate, _ in self._samples]
        latest = min(rates[-_LATEST_SAMPLES:])
        rates.sort(reverse=True)
        fast, slow = rates[len(rates) // 6], rates[len(rates) * 3 // 4]
        self.is_even = size / slow < _EVEN_RATIO * size / fast + _EVEN_SLACK_SECONDS
        # An uneven link's best moments are used only if packets are waiting for them.
        self.rate, self._estimated_at = (
            max(fast, latest) * (1 if self.is_even or len(rates) < 2 * _FEW_SAMPLES else _UNEVEN_GAIN),
            now,
        )
