"""The model of the path from which the window and the pace follow. No I/O.

- `rate`: the most bytes a second that were delivered over at least a round trip, in the last few rounds. A sample
  spans the longer of its sending and its arriving, so a bunch cannot inflate it.
- `min_rtt`: the least round trip.
- `aggregation`: the most by which reports lately ran ahead of that rate. A link that delivers in bunches, or a way back
  that bunches reports, needs so much more in flight to stay busy.

Sizes count IP headers.
"""

import math
from collections import deque
from typing import NamedTuple

_LEAST_RTT, _GREATEST_RTT, _SMOOTHING = 0.0005, 60.0, 1 / 4
_MEMORY_ROUNDS = 6


class Departure(NamedTuple):
    """How things stood when a packet left."""

    delivered: float
    delivered_at: float
    first_sent_at: float  # of the packet that was delivered last
    in_flight: int
    arrived: float  # bytes in all, which leaves out what was lost at random
    app_limited: bool  # there had been too little to send, so it shows only a lower bound of the rate


class RecentMax:
    def __init__(self, rounds: int) -> None:
        self.value, self._rounds = 0.0, deque([0.0], maxlen=rounds)

    def add(self, sample: float) -> None:
        if sample > self._rounds[-1]:
            self._rounds[-1], self.value = sample, max(self.value, sample)

    def next_round(self) -> None:
        self._rounds.append(0.0)
        self.value = max(self._rounds)


class PathModel:
    def __init__(self, rtt: float, now: float) -> None:
        """`rtt` is what the client remembers, which the first sample replaces."""
        self.min_rtt = self.smoothed_rtt = min(max(rtt, _LEAST_RTT), _GREATEST_RTT)
        self.is_timed = False
        self.latest_rate = self.delivered = 0.0
        self._rate, self._aggregation = RecentMax(_MEMORY_ROUNDS), RecentMax(_MEMORY_ROUNDS)
        self._delivered_at = self._first_sent_at = self._bunch_began_at = now
        self._bunch, self._round_was_telling = 0.0, False

    @property
    def rate(self) -> float:
        return self._rate.value

    @property
    def aggregation(self) -> float:
        return self._aggregation.value

    @property
    def pipe(self) -> float:
        """The bytes in flight that keep the link busy."""
        return self.rate * self.min_rtt + self.aggregation

    def departure(self, in_flight: int, arrived: float, app_limited: bool, now: float) -> Departure:
        if not in_flight:
            self._delivered_at = self._first_sent_at = now
        return Departure(self.delivered, self._delivered_at, self._first_sent_at, in_flight, arrived, app_limited)

    def on_rtt(self, rtt: float) -> None:
        rtt = max(rtt, _LEAST_RTT)
        if not self.is_timed:
            self.min_rtt = self.smoothed_rtt = rtt
        self.min_rtt, self.is_timed = min(self.min_rtt, rtt), True
        self.smoothed_rtt += _SMOOTHING * (rtt - self.smoothed_rtt)

    def on_delivered(self, size: float, now: float) -> None:
        self.delivered += size
        if self._bunch <= (expected := self.rate * (now - self._bunch_began_at)) or not self.rate:
            self._bunch, self._bunch_began_at, expected = 0.0, now, 0.0
        self._bunch += size
        self._aggregation.add(self._bunch - expected)

    def on_arrival(self, departure: Departure, sent_at: float, arrived_at: float, is_queued: bool) -> None:
        """Of the last packet that was delivered."""
        seconds = max(sent_at - departure.first_sent_at, arrived_at - departure.delivered_at, self.min_rtt)
        self.latest_rate = (self.delivered - departure.delivered) / seconds
        self._delivered_at, self._first_sent_at = arrived_at, sent_at
        self._rate.add(self.latest_rate)
        self._round_was_telling |= is_queued or not departure.app_limited

    def next_round(self) -> None:
        if self._round_was_telling:
            self._rate.next_round()
            self._rate.add(self.latest_rate)
        self._aggregation.next_round()
        self._round_was_telling, self._bunch = False, -math.inf
