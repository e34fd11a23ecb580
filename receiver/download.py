"""One UDP transfer at the receiver: handed messages and the time, it hands back requests. No I/O.

Invariants:
- Every request restates the whole transfer, so any one may be lost, repeated or late.
- Until the transfer ends a request is always due within a quarter of a second or so.
- Packets of two pictures are never mixed: a newer picture starts the count again.
"""

import math
import os
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

from ..common.errors import (
    FormatError,
    StillwireError,
    UsageError,
)
from ..common.wire.messages import (
    AMPLIFICATION,
    REQUEST_BYTES,
    TRANSFER_BYTES,
    Code,
    Data,
    Flag,
    Query,
    Request,
    Status,
    name_digest,
)
from ..common.wire.packet import Received, parse_packet
from .errors import refusal_error

_FIRST_COPIES, _LATER_COPIES, _LATER_SMALL_COPIES = 4, 2, 4
_FIRST_RETRY, _LONGEST_RETRY = 0.35, 1.0
_REPORT_DELAY, _FIRST_REPEAT, _LONGEST_REPEAT = 0.004, 0.015, 0.25
_EARLY_ARRIVALS, _ARRIVALS_PER_REPORT = 4, 16
_NEIGHBOURS = 4
_EAGER_REPEAT, _EAGER_SECONDS = 0.04, 2.0
MAX_PICTURE_CHANGES = 8
_MAX_SURPLUS = 50  # times the packets needed, before a sender counts as broken


@dataclass
class Route:
    """What is known of the way to one sender. It outlasts a transfer."""

    token: bytes = b""
    rtt: float = 0.0
    spacings: deque[float] = field(default_factory=lambda: deque(maxlen=32))

    @property
    def gap(self) -> float:
        """The time that the slowest link takes over one datagram: pauses only lengthen spacings."""
        return max(1e-6, sorted(self.spacings)[len(self.spacings) // 6]) if self.spacings else 0.0


def fitted(query: Query, seal_bytes: int) -> bytes:
    """The query's bytes, with its name as a digest if a request would otherwise be too long."""
    room = query.spec.packet_size - seal_bytes - REQUEST_BYTES
    data = query.to_bytes()
    if len(data) > room:
        data = min(data, replace(query, name=name_digest(query.name)).to_bytes(), key=len)
    if len(data) > room + 8:
        raise UsageError(f"these options do not fit in a request of {query.spec.packet_size} bytes")
    return data


class Download:
    def __init__(
        self,
        query: Query,
        route: Route,
        seal_bytes: int,
        now: float,
        loss_hint: float | None = None,
        unless: int = 0,
    ) -> None:
        self.id = os.urandom(TRANSFER_BYTES)
        self.query, self.route = query, route
        self.received: Received | None = None
        self.finished = False
        self.error: StillwireError | None = None
        self.too_large = False  # small datagrams arrive, but no packets do
        self.slow = False  # the sender expects coding to take a while
        self.heard_at: float | None = None
        self.duplicates = self.bytes_received = 0
        self.due = now
        self._query, self._padded = fitted(query, seal_bytes), query.spec.packet_size - seal_bytes
        self._hint = 0 if loss_hint is None else round(100 * loss_hint) + 1
        self._unless = unless
        self._waiting = False  # for the sender to code the picture
        self._serial = self._token_serial = self._start = self._reached = self._unreported = 0
        self._copies: list[float] = []  # when each padded copy left
        self._asked_at: dict[int, float] = {}
        self._answered: set[int] = set()
        self._sequences: set[int] = set()
        self._shot = self._arrivals = self._changes = 0
        self._reached_at, self._last_arrival, self._last_place = now, now, math.inf
        self._pause = _FIRST_RETRY if not route.token else _FIRST_REPEAT
        self._sent_unseen: list[int] = []  # how far the sender had got at each status since the last packet

    @property
    def packets_received(self) -> int:
        return len(self._sequences)

    @property
    def packets_sent(self) -> int:
        """Up to the last one seen. The answers to a copy of which nothing came may never have been sent."""
        copies = range(min(self._start, self._reached) // AMPLIFICATION)
        unsent = AMPLIFICATION * sum(copy not in self._answered for copy in copies)
        return max(self._shot, self._reached - unsent, self.packets_received)

    def receive(self, message: Data | Status, now: float, arrived: float) -> bool:
        """Whether it brought a new packet. `arrived` is when the system took it in."""
        if self.finished:
            return False
        if isinstance(message, Status):
            self.heard_at = now
            self._on_status(message, now, arrived)
            return False
        packet = parse_packet(message.payload)
        sequence = message.sequence
        if sequence in self._sequences:
            self.duplicates += 1
            return False
        if message.token and (copy := sequence // AMPLIFICATION) < len(self._copies):
            self._answered.add(copy)
            self._take_token(message.token, arrived - self._copies[copy])
        if self.received and packet.identity != self.received.identity:
            if sequence < self._reached:
                return False
            self._changes, self.received = self._changes + 1, None
        self.received = self.received or Received(packet.identity)
        self.heard_at = now
        self._sequences.add(sequence)
        self.bytes_received += len(message.payload)
        self._sent_unseen.clear()
        self._waiting = False
        if sequence >= self._reached:
            self._reached, self._reached_at = sequence + 1, now
        self._note_arrival(now, arrived, sequence)
        fresh = self.received.add(packet)
        self.finished = not self.received.missing
        if self._changes > MAX_PICTURE_CHANGES or len(self._sequences) > _MAX_SURPLUS * (packet.identity.needed + 20):
            self._fail(FormatError("the sender's packets never add up to a picture"))
        return fresh

    def poll(self, now: float) -> list[bytes]:
        """The requests to send now. Call again at `due`."""
        if self.finished or now < self.due:
            return []
        if not self.route.token:
            self.due, self._pause = now + self._pause, min(1.3 * self._pause, _LONGEST_RETRY)
            return self._first_requests(now)
        gap = min(self.route.gap, 5.0)
        # Soon after the last word, silence is likelier a burst of losses than an outage.
        eager = now - (self.heard_at or -math.inf) < _EAGER_SECONDS and not self._waiting
        longest = min(max(_EAGER_REPEAT, self.route.rtt / 4), _LONGEST_REPEAT) if eager else _LONGEST_REPEAT
        self.due, self._pause = now + max(self._pause, min(gap, 1.0)), min(1.5 * self._pause, longest)
        self._unreported = 0
        sent = self.packets_sent
        request = self._request(
            start=max(self._start, self._reached),
            reached=self._reached,
            received=self.packets_received,
            lost=sent - self.packets_received,
            missing=self.received.missing if self.received else 0,
            loss_hint=self._hint,
            idle=now - self._reached_at,
            gap=gap,
            rtt=self.route.rtt,
        )
        return [request.to_bytes()]

    def closing_requests(self) -> list[bytes]:
        """Twice, since the sender goes on a little if neither arrives."""
        self.finished = True
        done = Request(self.id, self._serial + 1, self.route.token, b"", Flag.DONE).to_bytes()
        return [done, done] if self.route.token else []

    def _first_requests(self, now: float) -> list[bytes]:
        """Small requests that get through anywhere, and padded ones that each earn three packets."""
        requests = []
        for _ in range(_LATER_SMALL_COPIES if self._copies else 1):
            requests.append(self._request().to_bytes())
            self._asked_at[self._serial] = now
        for _ in range(_LATER_COPIES if self._copies else _FIRST_COPIES):
            requests.append(self._request(start=self._start).to_bytes(self._padded))
            self._asked_at[self._serial] = now
            self._copies.append(now)
            self._start += AMPLIFICATION
        return requests

    def _request(self, **report: Any) -> Request:
        self._serial += 1
        picture_id = self.received.identity.picture_id if self.received else self._unless
        flags = Flag.UNLESS if self._unless and not self.received else 0
        return Request(self.id, self._serial, self.route.token, self._query, flags, picture_id, **report)

    def _on_status(self, status: Status, now: float, arrived: float) -> None:
        if status.code == Code.TOKEN:
            if (asked_at := self._asked_at.pop(status.serial, None)) is not None:
                self._take_token(status.token, arrived - asked_at)
                if status.value and not self._sequences:
                    self._start = 0
                self._note_arrival(now, arrived, -status.serial)
            elif self._token_serial < status.serial <= self._serial and status.token != self.route.token:
                # The address changed, the sender restarted, or the token aged.
                self._token_serial, self.route.token, self.due = self._serial, status.token, now
        elif status.code == Code.CODING:
            self.slow |= bool(status.value)
            self._waiting = not self._sequences
        elif status.code == Code.SENDING:
            self._on_sending(status.value)
        elif status.code == Code.SENT:
            self._shot, self.finished = status.value, True
            self.too_large = not self._sequences and status.value >= 8
        elif status.code == Code.UNCHANGED:
            self.finished = True
        elif status.code >= Code.NOT_FOUND:
            self._fail(refusal_error(status))

    def _on_sending(self, sent_until: int) -> None:
        self._sent_unseen.append(sent_until)
        if len(self._sent_unseen) > 64:
            del self._sent_unseen[1]
        statuses, packets = (8, 24) if self._sequences else (5, 16)
        since = self._sent_unseen[0] if self._sequences else self._start
        if len(self._sent_unseen) >= statuses and sent_until - since >= packets:
            self.too_large = self.finished = True

    def _take_token(self, token: bytes, rtt: float) -> None:
        route = self.route
        route.token, route.rtt = route.token or token, max(1e-4, min(route.rtt or rtt, rtt))

    def _note_arrival(self, now: float, arrived: float, place: int) -> None:
        """Only datagrams near each other in `place` can have left together."""
        if 0 < (steps := abs(place - self._last_place)) <= _NEIGHBOURS and (place < 0) == (self._last_place < 0):
            self.route.spacings.append((arrived - self._last_arrival) / steps)
        self._last_place = place
        self._last_arrival, self._arrivals, self._unreported = (
            arrived,
            self._arrivals + 1,
            self._unreported + 1,
        )
        urgent = self._arrivals <= _EARLY_ARRIVALS or self._unreported >= _ARRIVALS_PER_REPORT
        self.due, self._pause = min(self.due, now if urgent else now + _REPORT_DELAY), _FIRST_REPEAT

    def _fail(self, error: StillwireError) -> None:
        self.error, self.finished = error, True
