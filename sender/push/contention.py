"""When a camera may make an offer on a radio channel that others use too. No I/O.

The inbox gives each camera its turns, so only offers can collide. They wait for a quiet channel, and then at random.
"""

import math
import random

from ...common.links.radio_address import Radio
from ...common.spec import RADIO_PACKET_SIZE

_PAUSE_SECONDS, _PAUSE_BYTES, _OFFER_BYTES = 2.5, 1200, 130
_SLOTS, _MOST_DOUBLINGS, _TURNAROUND_SECONDS = 4, 2, 0.5
_LOYAL_PAUSES = 10
_SHARED_SECONDS = 600.0  # after another station was heard
_LONGEST_WAIT_PAUSES = 20  # then it speaks anyway, so that the others learn of it


class Contention:
    def __init__(self, radio: Radio, is_sealed: bool) -> None:
        self._inbox, self._is_loyal = b"", is_sealed and not radio.station
        self.far_rest = 0.0  # that the inbox's duty cycle needs after a request
        self._radio, self._slot = radio, radio.airtime.key_up + radio.air_time(_OFFER_BYTES)
        self._other_heard_at = self._answered_at = -math.inf
        self._waiting_since, self._chance, self._tries = math.inf, random.random(), 0

    @property
    def pause(self) -> float:
        """The time in which an answer should have come."""
        return _PAUSE_SECONDS + self._radio.air_time(_PAUSE_BYTES) + self.far_rest

    @property
    def seconds_a_try(self) -> float:
        return self.pause + self._radio.airtime.is_limited * self._slot / self._radio.airtime.share

    def on_other_station(self, now: float) -> None:
        self._other_heard_at, self._chance = now, random.random()

    def is_second_inbox(self, speaker: bytes, now: float) -> bool:
        """With no station named, the first to answer gets all, until it is silent for long: it may have restarted."""
        is_recent = now < self._answered_at + _LOYAL_PAUSES * self.seconds_a_try
        return self._is_loyal and is_recent and speaker != self._inbox

    def on_answer(self, speaker: bytes, now: float) -> None:
        self._inbox, self._answered_at, self._waiting_since, self._tries = speaker, now, math.inf, 0

    def on_offer(self) -> None:
        self._waiting_since, self._chance, self._tries = math.inf, random.random(), self._tries + 1

    def clear_at(self, due: float, is_being_fetched: bool, now: float) -> float:
        """When an offer that is `due` may go."""
        radio, slots = self._radio, _SLOTS << min(self._tries, _MOST_DOUBLINGS)
        due = max(due, radio.airtime.rested_at + self.pause * is_being_fetched)  # the inbox asks as the rest ends
        if now - self._other_heard_at > _SHARED_SECONDS:
            return due + self._chance * _SLOTS * self._slot * bool(self._tries)
        if due <= now:
            self._waiting_since = min(self._waiting_since, now)
        # A frame is heard only at its end.
        quiet_at = self._other_heard_at + radio.air_time(RADIO_PACKET_SIZE) + radio.airtime.key_up + _TURNAROUND_SECONDS
        chosen = max(due, quiet_at, self._answered_at) + self._chance * slots * self._slot
        return min(chosen, max(due, self._waiting_since + _LONGEST_WAIT_PAUSES * self.pause))
