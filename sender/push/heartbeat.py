"""When a camera calls its base with nothing to offer, and what it says of itself."""

import asyncio
import math
import shutil
import time
from collections.abc import Callable
from contextlib import suppress

from ...common.wire.calls import PERIODS, Health
from .dialogue import Dialogue
from .thrift import Thrift

_HEARTBEAT_SECONDS, _NEWS_SECONDS, _LOOK_SECONDS = 3600.0, 900.0, 60.0


class Heartbeat:
    """`counts` gives the pictures that wait and that have failed. `card` is where it looks for free space."""

    def __init__(
        self, dialogue: Dialogue, thrift: Thrift, counts: Callable[[], tuple[int, int]], card: str, release: str
    ) -> None:
        self.runs_on = False
        self._dialogue, self._thrift, self._counts, self._card = dialogue, thrift, counts, card
        self._release = [int(part) for part in release.split(".")[:3]]
        self._interval = max(_HEARTBEAT_SECONDS, thrift.seconds_between_calls)
        self._told: tuple[int, int] | None = None
        self._free, self._looked_at, self._told_at = 0, -math.inf, -math.inf
        dialogue.health = self._health

    @property
    def due_at(self) -> float:
        """Changed counts are told sooner. A run that ends tells them at once."""
        if self._dialogue.has_more_requests:
            return -math.inf
        has_news = self._counts() != self._told
        if not self.runs_on:
            return -math.inf if has_news else math.inf
        return self._told_at + (max(_NEWS_SECONDS, self._thrift.seconds_between_calls) if has_news else self._interval)

    def skip(self) -> None:
        self._told, self._told_at, self._dialogue.has_more_requests = self._counts(), time.monotonic(), False

    async def call(self, patience: float) -> None:
        """It is not worth a long wait: the next picture will say the same."""
        self.skip()
        with suppress(TimeoutError), self._thrift.calling():
            async with asyncio.timeout(patience):
                await self._dialogue.call()

    async def _health(self) -> Health:
        if self._card and time.monotonic() > self._looked_at + _LOOK_SECONDS:
            with suppress(OSError):
                self._free = 1 + (await asyncio.to_thread(shutil.disk_usage, self._card)).free // 1_000_000
            self._looked_at = time.monotonic()
        self._told, self._told_at, meter = self._counts(), time.monotonic(), self._thrift.meter
        spending = (meter.used, meter.budget.size, PERIODS.index(meter.budget.period)) if meter else (0, 0, 0)
        return Health(*self._told, *spending, self._free, round(self._interval) * self.runs_on, *self._release)
