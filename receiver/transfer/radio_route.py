"""A route over a radio channel, whose rate is known and whose ends take turns. No I/O."""

import math

from ...common.links.radio_address import Radio
from .route import Remembered, Route
from .timer import Timer
from .turn_timer import TurnTimer

_NOTICE_SECONDS, _NOTICE_BYTES = 5.0, 3000


class RadioRoute(Route):
    takes_turns, wants_notes = True, False  # its sender has no path to model

    def __init__(self, radio: Radio, remembered: Remembered | None = None) -> None:
        """No address can be forged there, so any token will do."""
        kept = (remembered or Remembered())._replace(token=b"\0", rate=0.0, udp_blocked=False)
        super().__init__(kept, radio.byte_rate, radio.header_bytes)
        self.duty_cycle = radio.duty_cycle
        self.busy_until = -math.inf  # the sender may have the channel until then

    def new_timer(self, packet_size: int, expects_loss: bool, among_others: bool, now: float) -> Timer:
        return TurnTimer(self, packet_size, now)

    @property
    def notice_patience(self) -> float:
        """A damaged request draws one too."""
        return _NOTICE_SECONDS + self.seconds_for(_NOTICE_BYTES)

    @property
    def rate(self) -> float:
        return self._declared_rate
