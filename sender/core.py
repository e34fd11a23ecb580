"""The sender's UDP protocol: handed datagrams and the time, it hands back datagrams. No I/O.

Invariants:
- Without a valid token, an address gets at most three times the bytes of the datagram that
  came from it, at once, and nothing is remembered about it.
- A request is acted on only if its serial is higher than any seen for its transfer.
- Packets leave only in answer to recent feedback.
"""

import heapq
import itertools
import logging
from collections import Counter, OrderedDict
from collections.abc import Callable

from ..common.errors import StillwireError
from ..common.rate_limit import Bucket
from ..common.spec import MIN_PACKET_SIZE
from ..common.system.datagrams import Peer
from ..common.wire.keys import Role, Sealer
from ..common.wire.messages import (
    AMPLIFICATION,
    ENVELOPE_BYTES,
    Code,
    Data,
    Flag,
    Notice,
    Query,
    Request,
    Status,
)
from .admission import Admission
from .pacer import Pacer
from .prepared import Pending, Prepared, Refusal, Source
from .request_reader import RequestReader
from .settings import Settings
from .tokens import LIFETIME, Tokens
from .transfer import Transfer

log = logging.getLogger("stillwire.sender")

_REMEMBERED_ENDINGS = 2048
_SWEEP_SECONDS = 0.5


class SenderCore:
    def __init__(
        self,
        source: Source,
        settings: Settings,
        tokens: Tokens,
        key: bytes | None,
        send: Callable[[bytes, Peer], None],
    ) -> None:
        self.counts: Counter[str] = Counter()
        self.admission = Admission(settings)
        self.reader = RequestReader(key, self.counts)
        self.transfers: dict[bytes, Transfer] = {}
        self._source, self._settings, self._tokens, self._output = source, settings, tokens, send
        self._sealer = Sealer(key, Role.SENDER)
        self._first_flights = Bucket(settings.max_request_rate)
        self._pacers: dict[str, Pacer] = {}
        self._waiting: dict[Pending, set[Transfer]] = {}
        self._ended: OrderedDict[bytes, None] = OrderedDict()  # so that a late request starts nothing
        self._timers: list[tuple[float, int, Pacer]] = []
        self._order = itertools.count()
        self._sweep_at = 0.0

    def receive(self, datagram: bytes, peer: Peer, now: float) -> None:
        self.counts["datagrams_received"] += 1
        request = self.reader.open(datagram)
        if isinstance(request, Notice):
            self._output(request.to_bytes(), peer)
        if not isinstance(request, Request):
            return
        age = self._tokens.age(request.token, peer.address)
        if age is None:
            self._answer_unvalidated(request, peer, AMPLIFICATION * len(datagram), now)
        elif request.transfer not in self._ended:
            if age > LIFETIME / 2:
                self._reply(request, peer, Code.TOKEN, token=self._tokens.issue(peer.address))
            self._continue(request, peer, now)

    def resolve(self, pending: Pending, outcome: Prepared | Refusal, now: float) -> None:
        for transfer in self._waiting.pop(pending, ()):
            self._settle(transfer, outcome)
            self._serve(transfer, now, report=not isinstance(transfer.outcome, Prepared))

    def poll(self, now: float) -> float | None:
        """Do what is due, and say when to call again."""
        while self._timers and self._timers[0][0] <= now:
            due, _, pacer = heapq.heappop(self._timers)
            if pacer.timer == due:
                pacer.timer = None
                self._pump(pacer, now)
        if now >= self._sweep_at:
            self._sweep_at = now + _SWEEP_SECONDS
            self._sweep(now)
        if self._timers:
            return min(self._timers[0][0], self._sweep_at)
        return self._sweep_at if self.transfers else None

    def _answer_unvalidated(self, request: Request, peer: Peer, allowance: int, now: float) -> None:
        if request.flags & Flag.DONE:
            return
        token = self._tokens.issue(peer.address)
        first_contact = not request.token and not self.admission.draining and self._first_flights.take(now)
        prepared = self._source.peek(request.query) if first_contact else None
        if prepared and prepared.packets and not prepared.single_shot and not self._too_much_at_once(prepared):
            fit = allowance // (prepared.packet_bytes + ENVELOPE_BYTES + self._sealer.overhead)
            if fit >= AMPLIFICATION:
                for sequence in range(request.start, request.start + AMPLIFICATION):
                    self._send(Data(request.transfer, sequence, token, prepared.packet(sequence)).to_bytes(), peer)
                return
        else:
            prepared = None
        status = Status(request.transfer, request.serial, Code.TOKEN, value=prepared is None, token=token).to_bytes()
        if len(status) + self._sealer.overhead <= allowance:
            self._send(status, peer)

    def _too_much_at_once(self, prepared: Prepared) -> bool:
        """A first flight cannot be paced, so it is left out where it would be over a second of the capped rate."""
        return bool(self._settings.rate and 4 * AMPLIFICATION * prepared.packet_bytes * 8 > self._settings.rate)

    def _continue(self, request: Request, peer: Peer, now: float) -> None:
        transfer = self.transfers.get(request.transfer)
        if transfer and request.serial <= transfer.latest.serial:
            return
        client = self.admission.client_of(peer.address)
        done = request.flags & Flag.DONE
        if transfer and (done or transfer.client != client or transfer.latest.query != request.query):
            self.counts["transfers_finished"] += bool(done)
            self._drop(transfer)
            transfer = None
        if done:
            self._ended[request.transfer] = None
            if len(self._ended) > _REMEMBERED_ENDINGS:
                self._ended.popitem(last=False)
        elif transfer:
            transfer.peer = peer
            progressed = transfer.update(request, self._pacers[client].controller, now)
            self._serve(transfer, now, report=not progressed)
        elif refusal := self.admission.admit(client, now):
            self.counts["refusals"] += 1
            self._refuse(request, peer, refusal)
        else:
            self._begin(request, peer, client, now)

    def _begin(self, request: Request, peer: Peer, client: str, now: float) -> None:
        self.counts["transfers_started"] += 1
        transfer = self.transfers[request.transfer] = Transfer(request, peer, client, now)
        if client not in self._pacers:
            self._pacers[client] = Pacer(self._settings, ENVELOPE_BYTES + self._sealer.overhead, request.rtt, now)
        self._pacers[client].transfers += 1
        outcome = self._source.obtain(request.query, 0 if request.flags & Flag.UNLESS else request.picture_id, client)
        if isinstance(outcome, Pending):
            transfer.outcome = outcome
            self._waiting.setdefault(outcome, set()).add(transfer)
        else:
            self._settle(transfer, outcome)
        self._serve(transfer, now, report=not isinstance(transfer.outcome, Prepared))

    def _settle(self, transfer: Transfer, outcome: Prepared | Refusal) -> None:
        request = transfer.latest
        if isinstance(outcome, Prepared):
            if request.flags & Flag.UNLESS and request.picture_id == outcome.picture_id:
                outcome = Refusal(Code.UNCHANGED, "")
            elif not outcome.packets:
                outcome = Refusal(Code.BAD_REQUEST, "a picture wholly for TCP was asked for over UDP")
            else:
                outcome = self.admission.hold(transfer.client, outcome) or outcome
        if isinstance(outcome, Refusal) and outcome.code != Code.UNCHANGED:
            self.counts["refusals"] += 1
            log.info("refused %s: %r", transfer.client, outcome.text)
        transfer.outcome = outcome

    def _serve(self, transfer: Transfer, now: float, report: bool) -> None:
        outcome, request, peer = transfer.outcome, transfer.latest, transfer.peer
        pacer = self._pacers[transfer.client]
        pacer.controller.note_spacing(request.gap)
        if isinstance(outcome, Refusal):
            self._refuse(request, peer, outcome)
        elif isinstance(outcome, Pending):
            self._reply(request, peer, Code.CODING, value=outcome.slow)
        elif outcome:
            pacer.offer(transfer)
            self._pump(pacer, now)
            if outcome.single_shot and not transfer.wanted and not transfer.flight:
                self._reply(request, peer, Code.SENT, outcome.picture_id, outcome.shot)
            elif report and request.idle > 3 * request.gap:
                self._reply(request, peer, Code.SENDING, outcome.picture_id, transfer.next_sequence)

    def _pump(self, pacer: Pacer, now: float) -> None:
        for transfer, prepared, sequences in pacer.bursts(now):
            identity, peer = transfer.latest.transfer, transfer.peer
            for sequence in sequences:
                self._send(Data(identity, sequence, b"", prepared.packet(sequence)).to_bytes(), peer)
        if (due := pacer.next_burst()) is not None and pacer.timer is None:
            pacer.timer = due
            heapq.heappush(self._timers, (due, next(self._order), pacer))

    def _sweep(self, now: float) -> None:
        for transfer in list(self.transfers.values()):
            silence, pacer = now - transfer.heard_at, self._pacers[transfer.client]
            if silence > self._settings.idle_timeout:
                self.counts["transfers_abandoned"] += 1
                self._drop(transfer)
            elif transfer.flight and silence > max(1.0, 4 * pacer.controller.rtt):
                # A client that vanished must not keep the window from others at its address.
                pacer.controller.on_expired(len(transfer.flight), now)
                transfer.flight.clear()

    def _drop(self, transfer: Transfer) -> None:
        del self.transfers[transfer.latest.transfer]
        if isinstance(transfer.outcome, Prepared):
            self.admission.release(transfer.client, transfer.outcome)
        elif isinstance(transfer.outcome, Pending):
            self._waiting[transfer.outcome].discard(transfer)
        transfer.outcome = None
        self.admission.leave(transfer.client)
        pacer = self._pacers[transfer.client]
        pacer.controller.in_flight -= len(transfer.flight)
        pacer.transfers -= 1
        if not pacer.transfers:
            del self._pacers[transfer.client]

    def _refuse(self, request: Request, peer: Peer, refusal: Refusal) -> None:
        try:
            limit = Query.parse(request.query).spec.packet_size
        except StillwireError:
            limit = 2 * MIN_PACKET_SIZE
        status = Status(request.transfer, request.serial, refusal.code, text=refusal.text)
        self._send(status.to_bytes(limit - self._sealer.overhead), peer)

    def _reply(
        self,
        request: Request,
        peer: Peer,
        code: Code,
        picture_id: int = 0,
        value: int = 0,
        token: bytes = b"",
    ) -> None:
        self._send(Status(request.transfer, request.serial, code, picture_id, value, token).to_bytes(), peer)

    def _send(self, message: bytes, peer: Peer) -> None:
        datagram = self._sealer.seal(message)
        self.counts["datagrams_sent"] += 1
        self.counts["bytes_sent"] += len(datagram)
        self._output(datagram, peer)
