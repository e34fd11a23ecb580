"""The sender's UDP protocol: handed datagrams and the time, it hands back datagrams. No I/O.

Invariants:
- Without a valid token, an address gets at most three times the bytes that came from it.
- A request is acted on only if its serial is higher than any seen for its transfer.
- Packets leave only in answer to recent feedback, or to a follower that has lately said it is waiting.
"""

import heapq
import itertools
import logging
import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import lru_cache, partial

from ...common.spec import MAX_PACKET_SIZE
from ...common.system.datagrams import Peer
from ...common.wire.camera_key import key_for_tag
from ...common.wire.keys import Role, Sealer
from ...common.wire.messages import Code, Flag, Message, Notice, Request, Status
from ...common.wire.offer import Offer
from ..congestion.pacer import Pacer, Pacing
from ..settings import Settings
from .admission import Admission
from .first_flights import FirstFlights
from .payload import Payload
from .refusal import Refusal, busy
from .request_reader import RequestReader
from .source import Demand, Pending, Source, packet_size_of
from .tokens import RENEWAL_AGE, AnyToken, Tokens
from .transfer import Transfer

log = logging.getLogger("stillwire.sender")

_REMEMBERED_ENDINGS, _MOST_CAMERAS = 2048, 8192
_SWEEP_SECONDS = 0.5
_LEAST_LOOK_SECONDS, _LOOK_AGAIN_SECONDS = 0.03, 1.0  # for idle followers: after a change, and in case one was missed
_SLOW_LINK_IDLE_SECONDS = 240.0  # the most that a slow link adds to the idle timeout
_FOLLOWER_SECONDS = 120  # how long one that waits may be silent, since each word is paid for
_UNCHANGED = Refusal(Code.UNCHANGED, "")


class SenderCore:
    def __init__(
        self,
        source: Source,
        settings: Settings,
        tokens: Tokens | AnyToken,
        key: bytes | None,
        send: Callable[[bytes, Peer], None],
        pacing: Pacing,
        role: Role = Role.SENDER,
    ) -> None:
        """A camera that pushes is the client, though it is the one that sends."""
        self.counts: Counter[str] = Counter()
        self.admission = Admission(settings)
        self.reader = RequestReader(key, self.counts, Role.CLIENT if role is Role.SENDER else Role.SENDER)
        self.on_other: Callable[[Message, int, Peer, float], bool] = self._refuse_offers  # whether it was of use
        self.screen: Callable[[Message, Peer], Message | None] = lambda message, peer: message  # None: not for us
        self.on_due_changed: Callable[[], None] = lambda: None  # `poll` should be called, though nothing came
        self.transfers: dict[bytes, Transfer] = {}
        self._source, self._settings, self._tokens, self._output = source, settings, tokens, send
        self._sealer, self._is_base = Sealer(key, role), role is Role.SENDER
        self._camera_sealer = lru_cache(_MOST_CAMERAS)(lambda tag: Sealer(key_for_tag(key or b"", tag), role))
        self.first_flights = FirstFlights(source, settings, pacing, self._sealer.overhead)
        self._pacers: dict[str, Pacer[Transfer]] = {}
        self._pacing, self._notice_at = pacing, -math.inf if role is Role.SENDER else math.inf
        self._waiting: dict[Pending, set[Transfer]] = {}
        self._idle_followers: set[Transfer] = set()  # told that there is nothing new, and held until there is
        self._ended: OrderedDict[bytes, None] = OrderedDict()  # so that a late request starts nothing
        self._timers: list[tuple[float, int, Pacer[Transfer]]] = []
        self._order = itertools.count()
        self._sweep_at = self._look_again_at = self._looked_at = self._changed_at = 0.0

    def receive(self, datagram: bytes, peer: Peer, now: float, waited: float = 0.0) -> None:
        self.counts["datagrams_received"] += 1
        request, tag = self.reader.open_any(datagram, self._is_base)
        peer = peer._replace(camera=tag) if tag else peer
        if isinstance(request, Notice):
            if now >= self._notice_at:
                self._notice_at = now + self._pacing.notice_pause
                self._output(request.to_bytes(), peer)
        elif request:
            if isinstance(message := self.screen(request, peer), Request):
                self._on_request(message, len(datagram), peer, now)
            elif not (message and self.on_other(message, len(datagram), peer, now - waited)):
                self.counts["junk_datagrams"] += 1

    def _on_request(self, request: Request, size: int, peer: Peer, now: float) -> None:
        if peer.camera:
            self._answer_camera(request, peer)
        elif (age := self._tokens.age(request.token, peer.address)) is None:
            self._answer_unvalidated(request, peer, size, now)
        elif request.is_ping:
            self._answer_ping(request, peer)
        elif request.transfer not in self._ended:
            if age > RENEWAL_AGE and not request.flags & Flag.DONE:
                self._reply(request, peer, Code.TOKEN, token=self._tokens.issue(peer.address))
            self._continue(request, peer, now)

    def resolve(self, pending: Pending, outcome: Payload | Refusal, now: float) -> None:
        for transfer in self._waiting.pop(pending, ()):
            self._settle(transfer, outcome, now)

    def notice_change(self, now: float) -> None:
        """There may be something new for followers."""
        self._changed_at = now
        self._look_again_at = min(self._look_again_at, max(now, self._looked_at + _LEAST_LOOK_SECONDS))

    def suspend(self, transfer: bytes) -> None:
        """Until its next request."""
        if transfer in self.transfers:
            self._drop(self.transfers[transfer])

    def end(self, transfer: bytes) -> None:
        self.suspend(transfer)
        self._ended[transfer] = None
        if len(self._ended) > _REMEMBERED_ENDINGS:
            self._ended.popitem(last=False)

    def send(self, message: bytes, peer: Peer) -> None:
        datagram = (self._camera_sealer(peer.camera) if peer.camera else self._sealer).seal(message)
        self.counts["datagrams_sent"] += 1
        self.counts["bytes_sent"] += len(datagram)
        self._output(datagram, peer)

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
        if self._idle_followers and now >= self._look_again_at:
            self._looked_at, self._look_again_at = now, now + _LOOK_AGAIN_SECONDS
            self._look_again(now)
        due = min(
            self._timers[0][0] if self._timers else math.inf,
            self._sweep_at if self.transfers or self.first_flights else math.inf,
            self._look_again_at if self._idle_followers else math.inf,
        )
        return None if due == math.inf else due

    def _answer_ping(self, request: Request, peer: Peer) -> None:
        size = min(request.missing, MAX_PACKET_SIZE) - self._sealer.overhead
        padding = " " * (size - len((status := Status(request.transfer, request.serial, Code.TOKEN)).to_bytes()))
        self.send(status._replace(text=padding).to_bytes(), peer)

    def _answer_camera(self, request: Request, peer: Peer) -> None:
        if request.is_ping:
            self._reply(request, peer, Code.TOKEN)
        elif request.query:
            self._refuse(request, peer, Refusal(Code.BAD_REQUEST, "a camera's key can only push"))

    def _answer_unvalidated(self, request: Request, peer: Peer, size: int, now: float) -> None:
        if request.flags & Flag.DONE or request.transfer in self._ended:
            return
        may_start = not self.admission.draining and request.transfer not in self.transfers
        for message in self.first_flights.answer(
            request, peer, size, partial(self._tokens.issue, peer.address), may_start, now
        ):
            self.send(message, peer)

    def _continue(self, request: Request, peer: Peer, now: float) -> None:
        transfer = self.transfers.get(request.transfer)
        if transfer and request.serial <= transfer.latest.serial:
            return
        client = self.admission.client_of(peer.address)
        done = request.flags & Flag.DONE
        is_stale = transfer and transfer.should_start_anew(request, now)
        if transfer and (done or is_stale or transfer.client != client or transfer.demand != Demand.of(request)):
            self.counts["transfers_finished"] += bool(done)
            if done and request.reached:  # of a transfer of a packet or two, this is the only report
                self._take_report(transfer, request, now)
            self._drop(transfer)
            if pacer := self._pacers.get(transfer.client):  # its share of the window is free for the others
                self._pump(pacer, now)
            transfer = None
        if done:
            self.first_flights.adopt(request, peer)
            self.end(request.transfer)
        elif transfer:
            self._on_report(transfer, request, peer, now)
        elif refusal := self.admission.admit(client, now):
            self.counts["refusals"] += 1
            self._refuse(request, peer, refusal)
        else:
            self._begin(request, peer, client, now)

    def _begin(self, request: Request, peer: Peer, client: str, now: float) -> None:
        self.counts["transfers_started"] += 1
        begun = self.first_flights.adopt(request, peer)
        transfer = self.transfers[request.transfer] = begun or Transfer(
            request, peer, self._sealer.overhead, self._pacing.header_bytes(peer.address), now
        )
        transfer.client, transfer.outcome = client, None
        if client not in self._pacers:
            self._pacers[client] = self._pacing.new_pacer(transfer, request.rtt, now)
        self._pacers[client].join(transfer)
        self._take_report(transfer, request, now)
        self._obtain(transfer, now)

    def _on_report(self, transfer: Transfer, request: Request, peer: Peer, now: float) -> None:
        transfer.peer = peer
        progressed = self._take_report(transfer, request, now)
        all_lost = request.acknowledgement and request.acknowledgement.settled and not request.received
        if all_lost and not transfer.flight and request.flags & Flag.UNLESS and isinstance(transfer.outcome, Payload):
            self._obtain(transfer, now)  # the follower was cut off, and its picture may be stale by now
        else:
            self._serve(transfer, now, stalled=not progressed)

    def _take_report(self, transfer: Transfer, request: Request, now: float) -> bool:
        return transfer.update(request, self._pacers[transfer.client], now)

    def _obtain(self, transfer: Transfer, now: float) -> None:
        transfer.looked_at = now
        self._settle(transfer, self._source.obtain(transfer.demand, transfer.latest, transfer.client), now)

    def _settle(self, transfer: Transfer, outcome: Payload | Refusal | Pending, now: float) -> None:
        request, was_idle = transfer.latest, transfer in self._idle_followers
        self._release(transfer)
        if isinstance(outcome, Pending):
            self._waiting.setdefault(outcome, set()).add(transfer)
        elif isinstance(outcome, Payload):
            if request.flags & Flag.UNLESS and request.picture_id == outcome.picture_id:
                outcome = _UNCHANGED
            else:
                outcome = self._start(transfer, outcome) or outcome
        transfer.answer_with(outcome)
        if isinstance(outcome, Refusal) and outcome != _UNCHANGED:
            self.counts["refusals"] += 1
            log.info("refused %s: %r", transfer.client, outcome.text)
        if outcome == _UNCHANGED and request.acknowledgement:
            self._idle_followers.add(transfer)
            if self._changed_at > transfer.looked_at:
                self.notice_change(self._changed_at)
        elif was_idle and not isinstance(outcome, Pending):
            self._idle_followers.discard(transfer)
            transfer.wake(now)
        if not was_idle or transfer not in self._idle_followers:
            self._serve(transfer, now, stalled=False)

    def _start(self, transfer: Transfer, payload: Payload) -> Refusal | None:
        if refusal := self.admission.hold(transfer.client, payload):
            return refusal
        if refusal := payload.start(self._pacers[transfer.client].gauge(transfer), partial(self._on_wake, transfer)):
            self.admission.release(transfer.client, payload)
        return refusal

    def _on_wake(self, transfer: Transfer, failure: Refusal | None, now: float) -> None:
        if failure:
            self._settle(transfer, failure, now)
        else:
            self._serve(transfer, now, stalled=False)
        self.on_due_changed()

    def _serve(self, transfer: Transfer, now: float, stalled: bool) -> None:
        outcome, request, peer = transfer.outcome, transfer.latest, transfer.peer
        if transfer in self._idle_followers:
            self._reply(request, peer, Code.WAITING, value=_FOLLOWER_SECONDS if request.note else 0)
        elif isinstance(outcome, Refusal):
            self._refuse(request, peer, outcome)
        elif isinstance(outcome, Pending):
            self._reply(request, peer, Code.CODING, value=outcome.slow)
        elif outcome and transfer.supply:
            pacer = self._pacers[transfer.client]
            if notice := transfer.overflow_notice():
                self.send(notice, peer)
            pacer.offer(transfer, now)
            self._pump(pacer, now)
            if transfer.supply.exhausted and not transfer.flight:
                self._reply(request, peer, Code.SENT, outcome.picture_id, outcome.shot)
            elif stalled and transfer.supply.is_idle:
                self._reply(request, peer, Code.WAITING)
            elif stalled and not (transfer.next_sequence or transfer.is_bulk):
                # It waits behind others at its address, and would take silence for blocked UDP.
                self._reply(request, peer, Code.SENDING, outcome.picture_id)
            elif pacer.owes_marker(transfer, now) and (marker := transfer.marker(now)):
                self.send(marker, peer)

    def _pump(self, pacer: Pacer[Transfer], now: float) -> None:
        for transfer, message in pacer.messages(now):
            self.send(message, transfer.peer)
        if (due := pacer.next_burst()) is not None and (pacer.timer is None or due < pacer.timer):
            pacer.timer = due
            heapq.heappush(self._timers, (due, next(self._order), pacer))

    def _look_again(self, now: float) -> None:
        for transfer in list(self._idle_followers):
            if self.admission.draining:
                self._refuse(transfer.latest, transfer.peer, _UNCHANGED)
                self._drop(transfer)
            elif not isinstance(transfer.outcome, Pending):
                self._obtain(transfer, now)

    def _sweep(self, now: float) -> None:
        self.first_flights.sweep(now)
        for transfer in list(self.transfers.values()):
            pacer = self._pacers[transfer.client]
            silence, allowed = now - transfer.heard_at, pacer.silence_allowed(transfer)
            timeout = max(self._settings.idle_timeout, min(2 * allowed, _SLOW_LINK_IDLE_SECONDS))
            if transfer in self._idle_followers and transfer.latest.note:
                timeout = max(timeout, _FOLLOWER_SECONDS)
            if transfer.supply and transfer.supply.is_endless and self.admission.draining:
                self._refuse(transfer.latest, transfer.peer, busy("it is shutting down"))
                self._drop(transfer)
            elif silence > timeout:
                self.counts["transfers_abandoned"] += 1
                self._drop(transfer)
            elif transfer.flight and transfer.is_unasked:
                # If all of it was lost, the follower would not ask for a long while.
                if now - transfer.marked_at > allowed / 4 and silence > allowed and (marker := transfer.marker(now)):
                    self.send(marker, transfer.peer)
            elif transfer.flight and silence > allowed:
                pacer.on_silence(transfer)

    def _release(self, transfer: Transfer) -> None:
        if isinstance(transfer.outcome, Payload):
            transfer.outcome.stop()
            self.admission.release(transfer.client, transfer.outcome)
        elif isinstance(transfer.outcome, Pending):
            self._waiting.get(transfer.outcome, set()).discard(transfer)
        transfer.outcome = None

    def _drop(self, transfer: Transfer) -> None:
        del self.transfers[transfer.latest.transfer]
        self._release(transfer)
        self._idle_followers.discard(transfer)
        self.admission.leave(transfer.client)
        pacer = self._pacers[transfer.client]
        pacer.withdraw(transfer)
        if not pacer.flows:
            del self._pacers[transfer.client]

    def _refuse(self, request: Request, peer: Peer, refusal: Refusal) -> None:
        status = Status(request.transfer, request.serial, refusal.code, text=refusal.text)
        self.send(status.to_bytes(packet_size_of(request.query) - self._sealer.overhead), peer)

    def _reply(
        self, request: Request, peer: Peer, code: Code, picture_id: int = 0, value: int = 0, token: bytes = b""
    ) -> None:
        self.send(Status(request.transfer, request.serial, code, picture_id, value, token).to_bytes(), peer)

    def _refuse_offers(self, message: Message, size: int, peer: Peer, now: float) -> bool:
        if isinstance(message, Offer):
            self.send(
                Status(message.transfer, 0, Code.NO_INBOX, text="it has no inbox: serve needs --inbox").to_bytes(), peer
            )
        return isinstance(message, Offer)
