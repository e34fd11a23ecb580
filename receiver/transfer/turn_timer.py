"""When a client's next request is due on a radio channel, where it must not speak while the sender does. No I/O."""

import random
from collections import deque
from statistics import median_low
from typing import TYPE_CHECKING

from .floor import ASK_AGAIN_SECONDS

if TYPE_CHECKING:
    from .radio_route import RadioRoute

_SILENT_PACKETS = 3.5  # so long after a packet, the status that ends its turn must have been lost
REQUEST_BYTES = 100
_TURNAROUNDS_SECONDS, _LATENESS_SECONDS = 1.0, 0.15
_BACK_OFF, _SPREAD, _LONGEST_REPEAT, _KEEP_ALIVE_SECONDS = 1.3, 0.5, 30.0, 30.0


class TurnTimer:
    is_bulk = says_done = False  # the sender stops with its turn, unasked

    def __init__(self, route: "RadioRoute", packet_size: int, now: float) -> None:
        self.due = now
        self._route, self._packet_size, self._pause = route, packet_size, 0.0
        self._arrived_at: float | None = None
        self._has_news = False
        self._intervals: deque[float] = deque(maxlen=5)

    def postpones(self, now: float) -> bool:
        route = self._route
        if (rested_at := max(route.far_rested_at, route.airtime.rested_at)) > now:
            self.due = rested_at
        elif not route.floor.claim(self, now):
            self.due = now + ASK_AGAIN_SECONDS
        return self.due > now

    def on_report(self, now: float) -> None:
        chance = random.random() * bool(self._pause)  # or two clients that collided once would do so for ever
        self._pause = min(
            max(_BACK_OFF * self._pause, self._answer_seconds), max(_LONGEST_REPEAT, self._answer_seconds)
        )
        self.due, self._has_news = now + self._pause * (1 + _SPREAD * chance), False
        self._route.floor.hold(self, now + self._answer_seconds)

    def on_packet(self, size: int, hole_settles_at: float | None, now: float) -> None:
        if self._arrived_at is not None:
            self._intervals.append(now - self._arrived_at)
        self._arrived_at, self._pause, self._has_news = now, 0.0, True
        self.due = now + _SILENT_PACKETS * self._spacing + _LATENESS_SECONDS
        if not self._intervals:  # the sender may know of a lower rate than we do
            self.due = max(self.due, now + 2 * self._route.rtt)
        self._route.floor.hold(self, self.due)

    def on_status(self, now: float) -> None:
        self._route.floor.release()

    def on_wait(self, idle_seconds: float, now: float) -> None:
        self.due = now + max(2 * self._answer_seconds, _KEEP_ALIVE_SECONDS * bool(idle_seconds), idle_seconds)

    def on_marker(self, is_news: bool, now: float) -> None:
        """The sender's turn is over. With no news it answers a stale request, and a fresh one is on its way."""
        self._arrived_at = None
        if is_news or self._has_news:
            self.due = now

    def hurry(self, due: float) -> None:
        """News waits for our turn."""

    @property
    def _spacing(self) -> float:
        return max(self._route.seconds_for(self._packet_size), median_low(self._intervals or [0.0]))

    @property
    def _answer_seconds(self) -> float:
        """Until the third packet of an answer, in case two are lost."""
        route = self._route
        request = route.seconds_for(REQUEST_BYTES)
        first = max(route.rtt, _TURNAROUNDS_SECONDS + request + self._spacing)
        return first + 2 * self._spacing
