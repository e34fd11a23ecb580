"""Who may speak on a radio channel, among all that one receiver is fetching over it. No I/O."""

import math

ASK_AGAIN_SECONDS = 0.1
_GONE_SECONDS = 1.0


class Floor:
    """Those who wait are served in turn, as long as they keep asking."""

    def __init__(self) -> None:
        self._holder: object = None
        self._until = -math.inf
        self._waiting: dict[object, float] = {}  # when each last asked

    def claim(self, who: object, now: float) -> bool:
        self._waiting = {each: at for each, at in self._waiting.items() if now - at < _GONE_SECONDS} | {who: now}
        if is_free := who is (self._holder if now < self._until else next(iter(self._waiting))):
            del self._waiting[who]
        return is_free

    def hold(self, who: object, until: float) -> None:
        self._holder, self._until = who, until

    def release(self) -> None:
        """A sender has ended its turn."""
        self._until = -math.inf
