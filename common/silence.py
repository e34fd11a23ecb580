"""Asking a silent far end ever less often, since every try is paid for. No I/O."""

import math

USUAL_PATIENCE = 15.0
_NOTICED_SECONDS, _PATIENT_SHARE, _BACK_OFF_SHARE = 2.0, 1 / 16, 1 / 2
_LONGEST_PAUSE = 55.0  # with two addresses in turn, a link that returns is still found within two minutes
_LOOK_UP_SHARE, _LONGEST_LOOK_UP_PAUSE = 1 / 2, 300.0


class Silence:
    """It counts from the first try that went unanswered. Until `patience` has passed, the link may only be slow."""

    def __init__(self) -> None:
        self.least_outage_pause = 0.0
        self.end()

    def end(self) -> None:
        self._since: float | None = None
        self.next_try_at = self._tried_at = self._look_up_at = -math.inf
        self._has_tried = False

    def is_outage(self, patience: float, now: float) -> bool:
        return self._since is not None and now - self._since > patience

    def on_try(self, patience: float, now: float) -> None:
        self._since = now if self._since is None else self._since
        self._tried_at, self._has_tried, seconds = now, True, now - self._since
        if seconds > _NOTICED_SECONDS:
            pause = _PATIENT_SHARE * min(seconds, patience) + _BACK_OFF_SHARE * max(0.0, seconds - patience)
            self.next_try_at = now + max(min(pause, _LONGEST_PAUSE), self.least_outage_pause * (seconds > patience))

    def try_soon(self) -> None:
        """Something has changed at this end. If that does not help, the pauses go on as they were."""
        self.next_try_at = min(self.next_try_at, self._tried_at + _NOTICED_SECONDS)

    def take_try(self) -> bool:
        """Whether there was one since the last call, so that it is another address's turn."""
        has_tried, self._has_tried = self._has_tried, False
        return has_tried

    def is_look_up_due(self, now: float) -> bool:
        return self._has_tried and now >= self._look_up_at

    def take_look_up(self, now: float) -> bool:
        """Whether the far end's name is worth looking up again, which may cross the same link."""
        if is_due := now >= self._look_up_at:
            seconds = 0.0 if self._since is None else now - self._since
            self._look_up_at = now + min(_LOOK_UP_SHARE * seconds, _LONGEST_LOOK_UP_PAUSE)
        return is_due
