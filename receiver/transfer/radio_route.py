"""A route over a radio channel, whose rate is known and whose ends take turns. No I/O."""

import math
from contextlib import suppress

from ...common.links.radio_address import Radio
from ...common.wire.messages import STATION_SHIFT, Flag
from .floor import Floor
from .route import Remembered, Route
from .timer import Timer
from .turn_timer import REQUEST_BYTES, TurnTimer

_LONGEST_REST = 86400.0


class RadioRoute(Route):
    takes_turns = True

    def __init__(self, radio: Radio, remembered: Remembered | None = None, floor: Floor | None = None) -> None:
        """No address can be forged there, so any token will do."""
        kept = (remembered or Remembered())._replace(token=b"\0", rate=0.0, udp_blocked=False)
        super().__init__(kept, radio.byte_rate, radio.header_bytes)
        self.airtime, self.floor, self.far_rested_at = radio.airtime, floor or Floor(), -math.inf
        self.request_flags = Flag.ATTENTIVE | (0 if floor else radio.called_station) << STATION_SHIFT
        self.request_seconds = self.airtime.key_up + radio.air_time(REQUEST_BYTES)
        self.own_rest = self.airtime.is_limited * self.request_seconds / self.airtime.share

    def on_rest(self, text: str, now: float) -> None:
        with suppress(ValueError):
            if 0 < (seconds := float(text)) < _LONGEST_REST:
                self.far_rested_at, self.far_rest = now + seconds, max(self.far_rest, seconds)

    def new_timer(self, packet_size: int, expects_loss: bool, among_others: bool, now: float) -> Timer:
        return TurnTimer(self, packet_size, now)

    @property
    def notice_patience(self) -> float:
        """A damaged request draws one too, and so does another station's frame."""
        return math.inf

    @property
    def rate(self) -> float:
        return self._declared_rate
