"""One UDP transfer at the receiver: handed messages and the time, it hands back requests. No I/O.

Invariants:
- Every request restates the whole transfer, so any one may be lost, repeated or late.
- Until the transfer ends, another request is always due.
- Bytes of two pictures are never mixed: a newer picture starts the count again.
- Every request is also a valid one of version 1, whose sender answers with packets instead of a stream.
"""

import math
import os
from dataclasses import replace

from ...common.binary import varint
from ...common.errors import FormatError, StillwireError, UsageError
from ...common.wire.messages import (
    REQUEST_BYTES,
    TRANSFER_BYTES,
    Code,
    Data,
    Flag,
    Query,
    Request,
    Status,
    name_digest,
    ping,
)
from ...common.wire.packet import Received, parse_packet
from ...common.wire.path_note import PathNote
from ...common.wire.refusals import refusal_error
from ...common.wire.segments import SHORT_TRANSFER_BYTES, Acknowledgement, Piece
from ...common.wire.stream import PartialStream
from .arrivals import Arrivals
from .assembly import Assembly
from .first_contact import FirstContact
from .patience import Patience
from .route import Route
from .route_meter import Message, RouteMeter, token_of

MAX_PICTURE_CHANGES = 8
_MAX_SURPLUS, _SURPLUS_FLOOR = 50, 20  # times the packets needed, before a sender counts as broken
_PAIR_WAIT_RTTS, _SHORTEST_GAP = 1 / 64, 1e-6
_REQUEST_SLACK = 8  # a request's numbers are seldom all at their longest
_SOONEST_DEADLINE, _LATEST_DEADLINE, _DEADLINE_BYTES = 0.001, 2000.0, 3
_ACKNOWLEDGEMENT_BYTES = 15  # with one gap, in all but very long transfers
_ROOM_BESIDE_REFERENCES = 40
# A waiting follower speaks as often as this allows, both ways with headers, which keeps most NATs open.
_IDLE_BYTES_A_SECOND, _LEAST_IDLE_SECONDS, _OLD_SENDER_IDLE_SECONDS = 30_000 / 3600, 25.0, 12.0


def fitted(query: Query, seal_bytes: int) -> bytes:
    """The query's bytes, with fewer references, or its name as a digest, if a request would otherwise be too long."""
    room = query.spec.packet_size - seal_bytes - REQUEST_BYTES
    while len(data := query.to_bytes()) > room - _ROOM_BESIDE_REFERENCES and (held := query.held):
        query = replace(query, held=held._replace(names=held.names[:-1]) if held.names else None)
    if len(data) > room - _ACKNOWLEDGEMENT_BYTES:
        data = min(data, replace(query, name=name_digest(query.name)).to_bytes(), key=len)
    if len(data) > room + _REQUEST_SLACK:
        raise UsageError(f"these options do not fit in a request of {query.spec.packet_size} bytes")
    return data


def has_room_for_gaps(query: Query, seal_bytes: int, assembly: Assembly) -> bool:
    """In the smallest packets, with a key and many options, a request may hold no more than counts."""
    room = query.spec.packet_size - seal_bytes - REQUEST_BYTES - len(fitted(query, seal_bytes))
    return room + _REQUEST_SLACK >= _ACKNOWLEDGEMENT_BYTES + len(varint(*assembly.earlier_sizes))


class Download:
    """With an `assembly` it asks for the stream in order; without, for packets."""

    def __init__(
        self,
        query: Query,
        route: Route,
        seal_bytes: int,
        now: float,
        assembly: Assembly | None = None,
        loss_hint: float | None = None,
        unless: int = 0,
        ends_at: float | None = None,
        among_others: bool = False,
        asked_size: int = 0,
    ) -> None:
        """`asked_size` is the packet size that was wanted, if the route's limit made the query's smaller."""
        self.id = os.urandom(TRANSFER_BYTES)
        self.ping_id = self.id[:SHORT_TRANSFER_BYTES] + bytes(byte ^ 1 for byte in self.id[SHORT_TRANSFER_BYTES:])
        self.query, self.route, self.assembly = query, route, assembly
        self.arrivals = Arrivals(now)
        self.repairs: set[int] = set()  # the sequence numbers that brought repair symbols
        self.received: Received | None = None
        self.finished = False
        self.error: StillwireError | None = None
        self.too_large = False  # small datagrams arrive, but no packets do
        self.is_outgrown = False  # the route's limit has changed, so it should start again with another packet size
        self.slow = False  # the sender expects coding to take a while
        self.unanswered_since: float | None = None
        self.duplicates = self.packet_bytes_received = 0
        self._query, self._seal_bytes, self._unless = fitted(query, seal_bytes), seal_bytes, unless
        self._ends_at, self._among_others = ends_at, among_others
        loss = route.loss if loss_hint is None and route.loss_packets else loss_hint
        self._hint = 0 if loss is None else math.ceil(100 * loss - 0.1) + 1
        self._first_contact = FirstContact(query, bool(assembly), route, now)
        self._timer = route.new_timer(query.spec.packet_size, bool(loss_hint) or not assembly, among_others, now)
        self._serial = self._token_serial = self._shot = self._changes = 0
        self._meter = RouteMeter(route)
        self._asked_size = asked_size or query.spec.packet_size
        self._began_at, self._overflowed, self._request_bytes = now, 0, 0
        self._first_unreported_at: float | None = None

    @property
    def due(self) -> float:
        due = self._timer.due if self.route.token else self._first_contact.due
        return due if self.unanswered_since is None else max(due, self.route.silence.next_try_at)

    @property
    def picture(self) -> Received | PartialStream | None:
        return self.received or (self.assembly.stream if self.assembly else None)

    @property
    def seconds_to_go(self) -> float:
        """If nothing is lost. Infinite while that is unknown, or while the sender waits for its token."""
        last, stream = self._meter.last, self.assembly.stream if self.assembly else None
        if not stream or not isinstance(last, Piece) or token_of(last):
            return math.inf
        return self.route.seconds_for(stream.missing) or math.inf

    @property
    def packets_received(self) -> int:
        return self.arrivals.count

    @property
    def packets_sent(self) -> int:
        """Up to the last one seen: those still on their way are not lost."""
        return max(self._shot, self.arrivals.reached)

    def receive(self, message: Message, size: int, now: float, arrived: float) -> bool:
        """Whether it added to the picture. `size` is the datagram's; `arrived` is when the system took it in."""
        if isinstance(message, Status) and message.code != Code.CODING:
            self._timer.on_status(now)
        self.route.silence.end()
        self.route.size_limit.on_datagram(size, self.query.spec.packet_size)
        if message.transfer == self.ping_id:
            self.prompt(now)
        if self.finished or message.transfer == self.ping_id:
            return False
        if not isinstance(message, Status) and message.sequence in self.arrivals.seen:
            self.duplicates += 1
            return isinstance(message, Piece) and self._on_piece(message)  # a restarted sender reuses numbers
        rate_is_news = self._meter.on_message(message, size, arrived)
        if token := token_of(message):
            self._take_token(token, message.serial if isinstance(message, Status) else 0, now)
        if isinstance(message, Status):
            fresh = self._on_status(message, size, now)
        else:
            fresh = self._on_piece(message) if isinstance(message, Piece) else self._on_data(message)
            self._note_packet(message.sequence, size, now, arrived)
        if rate_is_news:
            self._timer.hurry(now)
        self.route.heard_at, self.route.udp_blocked, self.unanswered_since = now, False, None
        return fresh

    def poll(self, now: float) -> list[bytes]:
        """The requests to send now. Call again at `due`."""
        route, size = self.route, self.query.spec.packet_size
        if (fitting := route.size_limit.fitting(self._asked_size)) < size or (
            fitting > size and not self.arrivals.seen
        ):
            self.is_outgrown, self.finished = not self.finished or self.is_outgrown, True
        if self.finished or now < self.due or (route.token and self._timer.postpones(now)):
            return []
        if self.unanswered_since is None:
            self.unanswered_since = now
        if now < route.silence.next_try_at:
            return []
        route.silence.on_try(patience := Patience().on(route), now)
        if route.silence.is_outage(patience, now):  # if only the answers are lost, a request would draw packets in vain
            return [ping(self.ping_id).to_bytes()]
        if not route.token:
            return [self._request(now).to_bytes(size - self._seal_bytes) for size in self._first_contact.sizes(now)]
        self._timer.on_report(now)
        self._request_bytes = len(request := self._request(now).to_bytes())
        probe = route.size_limit.take_probe(self._asked_size)
        return [ping(self.ping_id, route.token, probe).to_bytes(), request] if probe else [request]

    def is_for(self, transfer: bytes) -> bool:
        return self.id.startswith(transfer) or transfer == self.ping_id

    def prompt(self, now: float) -> None:
        """The sender may be waiting for a request, or the way to it has changed."""
        self._first_contact.due = min(self._first_contact.due, now)
        self._timer.on_marker(True, now)
        self._timer.hurry(now)
        self.unanswered_since = None

    def closing_requests(self, now: float) -> list[bytes]:
        """Twice where one may well be lost, since the sender otherwise holds the transfer for a while."""
        self.finished, arrivals = True, self.arrivals
        random_losses = min(arrivals.scattered_losses, max(0, arrivals.lost - self._overflowed))
        self.route.note_losses(random_losses, random_losses + arrivals.count)
        if self.picture and not self.too_large and not self.is_outgrown and self.unanswered_since is None:
            self.route.size_limit.on_picture()
        if not (self.route.token and self._serial and self._timer.says_done):
            return []
        done = Request(self.id, self._serial + 1, self.route.token, b"", Flag.DONE)
        if self._timer.is_bulk:
            done = done._replace(reached=arrivals.reached, lost=arrivals.lost, received=arrivals.count)
            return [done._replace(idle=now - arrivals.reached_at).to_bytes()]
        return [done.to_bytes()] * (2 if self.route.loss else 1)

    def _request(self, now: float) -> Request:
        arrivals, assembly, route = self.arrivals, self.assembly, self.route
        self._serial += 1
        self._meter.on_request(self._serial, now)
        held_id = self.received.identity.picture_id if self.received else assembly.picture_id if assembly else 0
        # The first transfer on a route measures it with its first packets, and is thrifty from then on.
        is_bulk = self._timer.is_bulk or (self._among_others and arrivals.count > 0 and route.allows_bulk)
        settled, flags = arrivals.settled(now), (assembly.flags if assembly else 0) | Flag.BULK * is_bulk
        request = Request(
            self.id,
            self._serial,
            route.token,
            self._query,
            flags=flags | route.request_flags | (Flag.UNLESS if self._unless and not held_id else 0),
            picture_id=held_id or self._unless,
            start=max(settled, arrivals.reached),
            reached=arrivals.reached,
            lost=arrivals.lost - len(arrivals.in_doubt(now)),
            received=arrivals.count,
            missing=self.received.missing if self.received else 0,
            loss_hint=self._hint,
            idle=now - arrivals.reached_at,
            gap=max(route.seconds_for(self.query.spec.packet_size), _SHORTEST_GAP * bool(route.rate)),
            rtt=route.rtt,
        )
        room = self.query.spec.packet_size - self._seal_bytes - REQUEST_BYTES - len(self._query) - _DEADLINE_BYTES
        acknowledgement = assembly.acknowledgement(settled, room) if assembly else Acknowledgement(settled)
        deadline = 0.0 if self._ends_at is None else min(max(self._ends_at - now, _SOONEST_DEADLINE), _LATEST_DEADLINE)
        request = request._replace(acknowledgement=acknowledgement._replace(deadline=deadline))
        first_at, self._first_unreported_at = self._first_unreported_at, None
        note = PathNote(now - self._began_at, 0.0 if first_at is None else now - first_at, *self._meter.hint)
        note = PathNote(rest=route.own_rest) if route.takes_turns else note  # its sender has no path to model
        fits = len(note.to_bytes()) + len(acknowledgement.to_bytes()) <= room
        return request._replace(note=note) if fits and (route.own_rest or not route.takes_turns) else request

    def _on_piece(self, piece: Piece) -> bool:
        if (assembly := self.assembly) is None:
            raise FormatError("a segment that was not asked for")
        if assembly.has_begun and piece.picture_id != assembly.picture_id and piece.sequence < self.arrivals.reached:
            return False
        fresh, self.received = assembly.accept(piece), None
        self._after_piece(piece, assembly)
        return fresh

    def _after_piece(self, piece: Piece, assembly: Assembly) -> None:
        if piece.symbols:
            self.repairs.add(piece.sequence)
        self.finished = assembly.satisfied
        needed = assembly.stream.length // (self.query.spec.packet_size // 4) if assembly.stream else 0
        self._check_progress(assembly.changes, needed)

    def _on_data(self, data: Data) -> bool:
        packet = parse_packet(data.payload)
        if self.received and packet.identity != self.received.identity:
            if data.sequence < self.arrivals.reached:
                return False
            self._changes, self.received = self._changes + 1, None
        self.received = self.received or Received(packet.identity)
        self.packet_bytes_received += len(data.payload)
        fresh = self.received.add(packet)
        self.finished = not self.received.missing
        self._check_progress(self._changes, packet.identity.needed)
        return fresh

    def _check_progress(self, changes: int, needed: int) -> None:
        if changes > MAX_PICTURE_CHANGES or self.arrivals.count > _MAX_SURPLUS * (needed + _SURPLUS_FLOOR):
            self.fail(FormatError("the sender's packets never add up to a picture"))

    def _note_packet(self, sequence: int, size: int, now: float, arrived: float) -> None:
        self._first_unreported_at = arrived if self._first_unreported_at is None else self._first_unreported_at
        opens_hole = self.arrivals.add(sequence, arrived)
        self._timer.on_packet(size, now + self.arrivals.reordering if opens_hole else None, now)

    def _on_status(self, status: Status, size: int, now: float) -> bool:
        if status.code in (Code.CODING, Code.WAITING):
            self.slow |= status.code == Code.CODING and bool(status.value)
            self._on_wait(status, size, now)
        elif status.code == Code.SENDING:
            self.route.on_rest(status.text, now)
            self._on_sending(status.value, now)
        elif status.code == Code.SENT and self.assembly:  # all that it has was stored here already
            self.assembly.confirm(status.picture_id)
            # Release 1.1 sends nothing of a preview that a shorter stream holds already, and never will.
            self.finished = self.assembly.satisfied or (self.assembly.preview_only and not self.assembly.has_begun)
            return self.assembly.satisfied
        elif status.code == Code.SENT:
            self._shot, self.finished = status.value, True
            if status.value and not self.arrivals.seen:
                self._step_down()
        elif status.code == Code.OVERFLOWED:
            self._overflowed = max(self._overflowed, status.value)
            self.route.forget_hints()
        elif status.code == Code.UNCHANGED:
            self.finished = True
        elif status.code >= Code.NOT_FOUND:
            self.fail(refusal_error(status))
        return False

    def _on_wait(self, status: Status, size: int, now: float) -> None:
        if self.arrivals.seen:
            return
        exchange = self._request_bytes + self._seal_bytes + size + 2 * self.route.header_bytes
        seconds = min(max(exchange / _IDLE_BYTES_A_SECOND, _LEAST_IDLE_SECONDS), status.value / 2)
        self._timer.on_wait((seconds or _OLD_SENDER_IDLE_SECONDS) * (status.code == Code.WAITING), now)

    def _on_sending(self, sent_until: int, now: float) -> None:
        lost = sent_until - self.arrivals.settled(now)
        self._timer.on_marker(lost > 0, now)
        if lost > 0:
            self.arrivals.flush(sent_until)
            self._timer.hurry(now + self.arrivals.reordering)
            if self.route.size_limit.is_too_large(self.query.spec.packet_size, lost, self.route.rtt, now):
                self._step_down()

    def _step_down(self) -> None:
        self.too_large = self.finished = True
        self.route.size_limit.step_down(self.query.spec.packet_size)

    def _take_token(self, token: bytes, serial: int, now: float) -> None:
        route = self.route
        if not self._token_serial:  # the first, or one in place of a remembered one that the sender no longer takes
            self._token_serial, route.token, self._timer.due = self._serial, token, math.inf
            # A second packet, if it is close behind, lets the first report give the link's rate.
            self._timer.hurry(now if route.rate else now + _PAIR_WAIT_RTTS * route.rtt)
        elif self._token_serial < serial <= self._serial and token != route.token:
            # The address changed, the sender restarted, or the token aged.
            self._token_serial, route.token = self._serial, token
            self._timer.hurry(now)

    def fail(self, error: StillwireError) -> None:
        self.error, self.finished = error, True
