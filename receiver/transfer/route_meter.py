"""Measuring a route's round trip and rate from one transfer's datagrams. No I/O."""

from collections import OrderedDict

from ...common.wire.messages import Data, Status
from ...common.wire.segments import Piece
from .hints import FirstAnswers, Hint
from .route import Route

Message = Data | Piece | Status

_TIMED_REQUESTS = 64
_RATE_RISE, _RATE_FALL = 1.1, 0.67  # worth a report: a sender that believes too low a rate leaves the link idle
_MOST_RATE_NEWS, _EARLY_DATAGRAMS = 3, 24
_USEFUL_HINT_BYTES = 16_000  # a sender starts with nearly so much anyway


class RouteMeter:
    def __init__(self, route: Route) -> None:
        self.last: Message | None = None
        self._route, self._reported_rate = route, route.rate
        self._asked_at: OrderedDict[int, float] = OrderedDict()
        self._last_arrived, self._timed = 0.0, False
        self._datagrams = self._rate_news = 0
        self._first_answers, self._reported_hint = FirstAnswers(), Hint()

    @property
    def hint(self) -> Hint:
        """Only the sender's first round has any use for it."""
        if self._datagrams > _EARLY_DATAGRAMS:
            return Hint()
        return max(self._route.hint, self._first_answers.hint(self._route.rate))

    def on_request(self, serial: int, now: float) -> None:
        self._asked_at[serial], self._reported_rate, self._reported_hint = now, self._route.rate, self.hint
        if len(self._asked_at) > _TIMED_REQUESTS:
            self._asked_at.popitem(last=False)

    def on_message(self, message: Message, size: int, arrived: float) -> bool:
        """Whether the ceiling or the hint now differs so much from the last report that the sender should hear."""
        route, last, spacing = self._route, self.last, arrived - self._last_arrived
        self.last, self._last_arrived, self._datagrams = message, arrived, self._datagrams + 1
        size += route.header_bytes
        if (asked_at := self._asked_at.get(self._serial_answered(message))) is not None:
            route.note_rtt(arrived - asked_at, not self._timed)
            self._timed = True
            if token_of(message) and not isinstance(message, Data) and self._datagrams <= _EARLY_DATAGRAMS:
                self._first_answers.note(asked_at, size, arrived)
        if last and self._left_together(last, message, spacing):
            route.spacing.note(size, spacing, route.rtt, arrived)
        elif last and not isinstance(message, Status):
            route.spacing.note_least(size, spacing, route.rtt, arrived)
        if token_of(message):
            route.deliveries.even_rate = self._first_answers.hint(route.rate).rate
        if not isinstance(message, Status):
            route.deliveries.note(size, route.rtt, arrived)
        if self._datagrams > _EARLY_DATAGRAMS:
            return False
        is_news = not _RATE_FALL * self._reported_rate <= route.rate <= _RATE_RISE * self._reported_rate
        if is_news := (is_news and self._rate_news < _MOST_RATE_NEWS) or (
            bool(token_of(message)) and self._hint_is_news
        ):
            self._rate_news, self._reported_rate, self._reported_hint = self._rate_news + 1, route.rate, self.hint
        return is_news

    @property
    def _hint_is_news(self) -> bool:
        return self.hint.size > max(_USEFUL_HINT_BYTES, 2 * self._reported_hint.size)

    def _serial_answered(self, message: Message) -> int:
        if isinstance(message, Data):  # it does not say, but with a token it answers the opening requests
            return int(bool(message.token) and not self._timed)
        if isinstance(message, Piece):
            return message.info.serial if message.info else 0
        return message.serial

    def _left_together(self, first: Message, second: Message, spacing: float) -> bool:
        if isinstance(first, Data) or isinstance(second, Data):
            return isinstance(first, Data) and isinstance(second, Data) and abs(second.sequence - first.sequence) == 1
        if isinstance(first, Piece) and isinstance(second, Piece) and not token_of(second):
            later = second if second.sequence > first.sequence else first
            return abs(second.sequence - first.sequence) == 1 and later.back_to_back
        # Answers to requests for a token, if the link has spread them far further than they were asked for.
        times = [self._asked_at.get(self._serial_answered(each)) for each in (first, second) if token_of(each)]
        asked = [each for each in times if each is not None]
        return len(asked) == 2 and 2 * abs(asked[1] - asked[0]) <= spacing


def token_of(message: Message) -> bytes:
    if isinstance(message, Piece):
        return message.info.token if message.info else b""
    return message.token
