"""What a budget can spare for a call, a preview or a picture's detail."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ...common.wire.overlap import PREVIEW_BYTES
from .allowance import DAY
from .meter import MOST_OWED, BudgetMeter
from .order import PushOrder

CALL_BYTES = 700
_PACKET_BYTES = 110  # its headers and seal, and its part in a report
_PREVIEWS_A_DAY, _PREVIEW_MARGIN = 400, 1.25
_LEAST_START, _OVERRUN = 1 / 4, 1 / 20  # of a day's share
_IDLE_SHARE, _OUTAGE_SHARE, _PING_BYTES = 0.02, 0.1, 200


class Thrift:
    """With no meter, everything is allowed."""

    def __init__(self, meter: BudgetMeter | None, order: PushOrder, runs_on: bool) -> None:
        self.meter, self._packet_size, self._runs_on = meter, order.spec.packet_size, runs_on
        self._share = meter.budget.share(0) if meter else float("inf")

    @property
    def most_preview_bytes(self) -> int:
        """0 for no limit."""
        return max(PREVIEW_BYTES, round(self._share / _PREVIEWS_A_DAY)) if self.meter else 0

    @property
    def seconds_between_calls(self) -> float:
        """The least, when there is nothing to send."""
        return DAY * CALL_BYTES / (_IDLE_SHARE * self._share)

    @property
    def seconds_between_pings(self) -> float:
        return DAY * _PING_BYTES / (_OUTAGE_SHARE * self._share)

    def cost_of(self, stream_bytes: float) -> float:
        return CALL_BYTES + stream_bytes * self._packet_size / max(
            self._packet_size - _PACKET_BYTES, self._packet_size / 3
        )

    def allows(self, cost: float, is_detail: bool, promised: float = 0.0) -> bool:
        """Beside what is `promised` to others. Detail too large for a day goes in parts."""
        if not self.meter:
            return True
        return self._spare(is_detail) - promised >= (min(cost, _LEAST_START * self._share) if is_detail else cost)

    def allows_whole(self, cost: float) -> bool:
        return not self.meter or self._spare(True) >= cost

    def must_stop(self, is_detail: bool) -> bool:
        if not self.meter:
            return False
        return self.meter.is_empty or (is_detail and self._spare(True) < -_OVERRUN * self._share)

    def allows_call(self) -> bool:
        meter = self.meter
        if not meter or self.allows(CALL_BYTES, False):
            return True
        return not meter.trouble and meter.allowance.may_call(meter.budget, time.time())

    @contextmanager
    def calling(self) -> Iterator[None]:
        """A camera that cannot tell the time would otherwise never learn that a new day has come."""
        if self.meter and not self.allows(CALL_BYTES, False):
            with self.meter.on_reserve():
                yield
        else:
            yield

    def _spare(self, is_detail: bool) -> float:
        """Detail leaves what today's previews are likely to need. If it runs on, it keeps pace with the day too."""
        assert self.meter
        allowance = self.meter.allowance
        ahead = allowance.share if self._runs_on else min(allowance.share, _PREVIEW_MARGIN * allowance.previews_before)
        return self.meter.credit - MOST_OWED - is_detail * ahead * allowance.rest_of_day
