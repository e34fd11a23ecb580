"""Round-trip times to one client, in seconds."""

_LEAST, _GREATEST = 0.0005, 60.0
_SMOOTHING, _JITTER_SMOOTHING = 1 / 4, 1 / 16


class RttEstimator:
    """Starts from what the client remembers, which the first sample replaces."""

    def __init__(self, initial: float) -> None:
        self.minimum = self.smoothed = self._latest = min(max(initial, _LEAST), _GREATEST)
        self.jitter = 0.0
        self._samples = 0

    @property
    def measured(self) -> bool:
        return self._samples > 0

    def add_sample(self, rtt: float) -> None:
        if not self.measured:
            self.minimum = self.smoothed = self._latest = rtt
        self.minimum = min(self.minimum, rtt)
        self.smoothed += _SMOOTHING * (rtt - self.smoothed)
        self.jitter += max(_JITTER_SMOOTHING, 1 / max(1, self._samples)) * (abs(rtt - self._latest) - self.jitter)
        self._latest, self._samples = rtt, self._samples + 1
