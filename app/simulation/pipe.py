"""One direction of a link: a drop-tail queue, a bottleneck, a delay and random loss. No I/O."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

from stillwire.simulation.capacity import Capacity


class HalfDuplex:
    """Both directions' air time. Packets take turns in the order that they came."""

    def __init__(self, turnaround: float) -> None:
        self.turnaround, self.free_at = turnaround, -math.inf
        self.holder: Pipe | None = None


class Pipe:
    """`queue` packets can wait behind the one that is leaving. A `policed` one drops as that would, but delays none."""

    def __init__(
        self,
        capacity: Capacity | None,
        delay: float,
        queue: float = math.inf,
        losses: Iterator[int] | None = None,
        shared: HalfDuplex | None = None,
        policed: bool = False,
    ) -> None:
        self.delay, self._queue, self._shared, self._policed = delay, queue, shared, policed
        self.offered = self.dropped = self.carried = 0  # bytes
        self._losses = losses or itertools.repeat(0)
        self._departures: deque[float] = deque()
        self.use(capacity)

    @property
    def busy_until(self) -> float:
        return self._departures[-1] if self._departures else 0.0

    def use(self, capacity: Capacity | None) -> None:
        """From the next packet on. None has no limit."""
        self.capacity, self._used = capacity, capacity.before(self.busy_until) if capacity else 0.0

    def arrival(self, size: int, now: float) -> float | None:
        """When a packet that is offered now comes out, if it does."""
        self.offered += size
        while self._departures and self._departures[0] <= now:
            self._departures.popleft()
        if len(self._departures) > self._queue:
            self.dropped += size
            return None
        self.carried += size
        self._departures.append(departure := self._departure(size, now))
        return None if next(self._losses) else (now if self._policed else departure) + self.delay

    def _departure(self, size: int, now: float) -> float:
        if shared := self._shared:
            now = max(now, shared.free_at + shared.turnaround * (shared.holder is not self))
        if self.capacity:
            self._used = max(self._used, self.capacity.before(now)) + size
            now = max(now, self.capacity.time_for(self._used))
        if shared:
            shared.free_at, shared.holder = now, self
        return now
