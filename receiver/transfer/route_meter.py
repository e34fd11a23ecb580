"""Measuring a route's round trip and rate from one transfer's datagrams. No I/O."""

from collections import OrderedDict

from ...common.wire.messages import Data, Status
from ...common.wire.segments import Piece
from .route import Route

Message = Data | Piece | Status

_TIMED_REQUESTS = 64
_RATE_RISE, _RATE_FALL = 1.1, 0.67  # worth a report: a sender that believes too low a rate leaves the link idle
_MOST_RATE_NEWS, _EARLY_DATAGRAMS = 3, 24


class RouteMeter:
    def __init__(self, route: Route) -> None:
        self.last: Message | None = None
        self._route, self._reported_rate = route, route.rate
        self._asked_at: OrderedDict[int, float] = OrderedDict()
        self._last_arrived, self._timed = 0.0, False
        self._datagrams = self._rate_news = 0

    def on_request(self, serial: int, now: float) -> None:
        self._asked_at[serial], self._reported_rate = now, self._route.rate
        if len(self._asked_at) > _TIMED_REQUESTS:
            self._asked_at.popitem(last=False)

    def on_message(self, message: Message, size: int, arrived: float) -> bool:
        """Whether the rate now differs so much from the one last reported that the sender should hear at once."""
        route, last, spacing = self._route, self.last, arrived - self._last_arrived
        self.last, self._last_arrived, self._datagrams = message, arrived, self._datagrams + 1
        if (asked_at := self._asked_at.get(self._serial_answered(message))) is not None:
            route.note_rtt(arrived - asked_at, not self._timed)
            self._timed = True
        if last and self._left_together(last, message):
            route.note_spacing(size, spacing, arrived)
        elif last and not isinstance(message, Status):
            route.note_least_rate(size, spacing, arrived)
        if self._datagrams > _EARLY_DATAGRAMS or self._rate_news == _MOST_RATE_NEWS:
            return False
        if is_news := not _RATE_FALL * self._reported_rate <= route.rate <= _RATE_RISE * self._reported_rate:
            self._rate_news, self._reported_rate = self._rate_news + 1, route.rate
        return is_news

    def _serial_answered(self, message: Message) -> int:
        if isinstance(message, Data):  # it does not say, but with a token it answers the opening requests
            return int(bool(message.token) and not self._timed)
        if isinstance(message, Piece):
            return message.info.serial if message.info else 0
        return message.serial

    def _left_together(self, first: Message, second: Message) -> bool:
        if isinstance(first, Data) or isinstance(second, Data):
            return isinstance(first, Data) and isinstance(second, Data) and abs(second.sequence - first.sequence) == 1
        if isinstance(first, Piece) and isinstance(second, Piece) and not token_of(second):
            later = second if second.sequence > first.sequence else first
            return abs(second.sequence - first.sequence) == 1 and later.back_to_back
        # Answers to requests for a token that left at once. The uplink may have spread them further.
        times = {
            self._asked_at.get(self._serial_answered(each)) if token_of(each) else None for each in (first, second)
        }
        return len(times) == 1 and None not in times


def token_of(message: Message) -> bytes:
    if isinstance(message, Piece):
        return message.info.token if message.info else b""
    return message.token
