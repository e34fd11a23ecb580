"""Token buckets."""

from collections import OrderedDict
from collections.abc import Hashable


class Bucket:
    """Allows `rate` a second, and at once a second's worth, or `burst` if that is more."""

    def __init__(self, rate: float, burst: float = 0.0) -> None:
        self._rate = rate
        self._depth = self._level = max(rate, burst)
        self._filled_at: float | None = None

    def take(self, now: float, amount: float = 1) -> bool:
        if self._filled_at is not None:
            self._level = min(self._depth, self._level + max(0.0, now - self._filled_at) * self._rate)
        self._filled_at = now
        if self._level < min(amount, self._depth):
            return False
        self._level -= amount
        return True


class Buckets:
    """One bucket for each of the most recent sources."""

    def __init__(self, rate: float, sources: int = 16384) -> None:
        self._rate, self._sources = rate, sources
        self._buckets: OrderedDict[Hashable, Bucket] = OrderedDict()

    def take(self, source: Hashable, now: float, amount: float = 1) -> bool:
        bucket = self._buckets[source] = self._buckets.get(source) or Bucket(self._rate)
        self._buckets.move_to_end(source)
        if len(self._buckets) > self._sources:
            self._buckets.popitem(last=False)
        return bucket.take(now, amount)
