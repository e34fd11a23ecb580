"""How long a silence to sit out."""

from typing import NamedTuple

from ...common.silence import USUAL_PATIENCE
from ...common.spec import DEFAULT_PACKET_SIZE
from .route import Route

_FIRST_ANSWER_SECONDS, _EXCHANGES, _RESTS = 30.0, 8, 3


class Patience(NamedTuple):
    timeout: float | None = None  # the user's, which is kept to exactly
    at_least: float = 0.0

    def on(self, route: Route) -> float:
        if self.timeout:
            return self.timeout
        usual = _FIRST_ANSWER_SECONDS if route.heard_at is None else USUAL_PATIENCE
        exchange = route.rtt + route.seconds_for(DEFAULT_PACKET_SIZE) + route.own_rest
        return max(usual, self.at_least, round(_EXCHANGES * exchange + _RESTS * route.far_rest))
