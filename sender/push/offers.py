"""A camera's link to an inbox: it offers pictures, and its sender's core answers the inbox's requests."""

import asyncio
import itertools
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ...common.errors import StillwireError, TransferError, reason
from ...common.links.address import Address
from ...common.links.dialling import Place, dial, places_after_silence, places_of
from ...common.links.link import Handlers, Link
from ...common.links.radio_address import Radio
from ...common.silence import USUAL_PATIENCE, Silence
from ...common.spec import DEFAULT_PACKET_SIZE, LOOKS
from ...common.system import datagrams
from ...common.system.datagrams import Arrival, Peer
from ...common.wire.keys import Role
from ...common.wire.messages import Code, Message, Request, Status, parse_notice, ping
from ...common.wire.offer import SESSION_BYTES, Offer
from ...common.wire.refusals import NoAnswer, notice_error
from ..congestion.choice import pacing_for
from ..daemon.core_timer import CoreTimer
from ..settings import Settings
from ..transfer.core import SenderCore
from ..transfer.payload import Payload
from ..transfer.refusal import Refusal
from ..transfer.source import Demand, parse_query
from ..transfer.tokens import AnyToken

_FIRST_RTT, _LEAST_PAUSE, _PAUSE_EXCHANGES, _BACK_OFF, _LONGEST_PAUSE = 0.5, 0.3, 2.5, 1.5, 5.0
_RADIO_PAUSE, _RADIO_PAUSE_BYTES = 2.5, 1200
_FIRST_ANSWER_SECONDS, _PATIENCE_PAUSES = 30.0, 6
_NOTICES_BELIEVED = 2  # they cannot be authenticated, and on a radio a damaged offer draws one


@dataclass(eq=False)
class Offered:
    offer: Offer
    payload: Payload | None  # none with a question
    is_weighted: bool
    answer: "asyncio.Future[Status]" = field(default_factory=lambda: asyncio.get_running_loop().create_future())
    transfer: bytes = b""  # of the inbox's fetch
    active_at: float = -math.inf  # when it was last offered, answered or sent of
    repeats: int = 0
    received: bool = False  # the inbox has the bytes, and is saving them


class Offers:
    """With `patient` it outlasts any silence. Otherwise `timeout`, or a default that suits the link, ends it."""

    def __init__(
        self, to: Address, key: bytes | None, rate: float | None, timeout: float | None, patient: bool
    ) -> None:
        self.rate = self.rtt = 0.0  # bytes a second, and seconds, as the inbox has measured them
        self.radio = to if isinstance(to, Radio) else None
        self.on_message: Callable[[str], None] = lambda text: None
        self.on_progress: Callable[[], None] = lambda: None
        self.open_offers: dict[str, Offered] = {}
        self.to, self._timeout, self._patient = to, timeout, patient
        settings = Settings(rate=rate)
        self._core = SenderCore(self, settings, AnyToken(), key, self._send, pacing_for(to, settings), Role.CLIENT)
        self._core.on_other, self._timer = self._on_other, CoreTimer(self._core)
        self._session, self._counts = os.urandom(SESSION_BYTES), itertools.count(1)
        self._link: Link | None = None
        self._places: list[Place] = []
        self._heard_at: float | None = None
        self._unanswered_since: float | None = None
        self._trouble: StillwireError | None = None
        self._notices, self._said = 0, ""
        self._wake, self._silence = asyncio.Event(), Silence()

    async def push(self, offer: Offer, payload: Payload | None, is_weighted: bool = False) -> Status:
        """Until the inbox says that it has stored it, or refuses. NOT_FOUND if it is too old for this offer."""
        offer = offer._replace(transfer=self._session + next(self._counts).to_bytes(4))
        offered = Offered(offer, payload, is_weighted)
        self.open_offers[offered.offer.handle] = offered
        self._wake.set()
        try:
            return await offered.answer
        finally:
            del self.open_offers[offered.offer.handle]
            self._core.end(offered.transfer)

    async def run(self) -> None:
        """Offers again whatever goes unanswered. It ends only with an error."""
        try:
            await self._find_the_inbox()
            while True:
                self._wake.clear()
                await self._check_silence(time.monotonic())
                due = self._offer_again(time.monotonic())
                with suppress(TimeoutError):
                    async with asyncio.timeout(due and max(0.01, due - time.monotonic())):
                        await self._wake.wait()
        finally:
            self._timer.close()
            if self._link:
                await self._link.aclose()

    def try_soon(self) -> None:
        """There is a new picture, or a new way out."""
        if self._unanswered_since and time.monotonic() - self._unanswered_since > self._pause:
            self._silence.try_soon()
            for offered in self.open_offers.values():
                offered.active_at = -math.inf
            self._wake.set()

    def peek(self, demand: Demand, request: Request) -> None:
        """The inbox's address needs no validating, so nothing is peeked at."""

    def obtain(self, demand: Demand, request: Request, client: str) -> Payload | Refusal:
        with suppress(StillwireError, KeyError):
            offered = self.open_offers[(query := parse_query(demand.query)).name]
            # An inbox of release 1.1 takes a question for an offer, and cannot read weights.
            if not offered.payload or (offered.is_weighted and query.spec.tune != LOOKS):
                if not offered.answer.done():
                    offered.answer.set_result(Status(offered.offer.transfer, 0, Code.NOT_FOUND))
                raise KeyError
            if offered.transfer != request.transfer:  # the inbox was restarted
                self._core.end(offered.transfer)
            offered.transfer, offered.received = request.transfer, False
            return offered.payload
        return Refusal(Code.NOT_FOUND, "that is on offer no more")

    @property
    def _pause(self) -> float:
        if self.radio:
            return _RADIO_PAUSE + self.radio.air_time(_RADIO_PAUSE_BYTES) / self.radio.duty_cycle
        packet_time = DEFAULT_PACKET_SIZE / self.rate if self.rate else 0.0
        return max(_LEAST_PAUSE, _PAUSE_EXCHANGES * ((self.rtt or _FIRST_RTT) + packet_time))

    def _offer_again(self, now: float) -> float | None:
        """Returns when to call again. While the inbox is silent, one offer asks for all."""
        pause, soonest = self._pause, None
        silent = self._unanswered_since is not None and now - self._unanswered_since > pause
        for offered in list(self.open_offers.values())[: 1 if silent else None]:
            if transfer := self._core.transfers.get(offered.transfer):
                sent_at = transfer.flight[-1].sent_at if transfer.flight else 0.0
                offered.active_at = max(offered.active_at, transfer.heard_at, sent_at)
            wait = min(pause * _BACK_OFF ** min(max(0, offered.repeats - 2), 20), max(pause, _LONGEST_PAUSE))
            if now >= max(offered.active_at + wait, self._silence.next_try_at):
                offered.active_at, offered.repeats = now, offered.repeats + 1
                self._unanswered_since = self._unanswered_since or now
                self._silence.on_try(patience := max(USUAL_PATIENCE, _PATIENCE_PAUSES * pause), now)
                # If only the answers are lost, an offer would draw three times its bytes in vain.
                message = ping(self._session + bytes(4)) if self._silence.is_outage(patience, now) else offered.offer
                self._core.send(message.to_bytes(), Peer(()))
            soonest = min(soonest or math.inf, max(offered.active_at + wait, self._silence.next_try_at))
        return soonest

    async def _check_silence(self, now: float) -> None:
        patience = self._timeout or max(_FIRST_ANSWER_SECONDS, round(_PATIENCE_PAUSES * self._pause))
        trouble, self._trouble = self._trouble, None
        if not trouble and self._unanswered_since and now - self._unanswered_since > patience:
            who = f"{self.to} fell silent" if self._heard_at else f"no inbox at {self.to}"
            trouble, self._unanswered_since = NoAnswer(f"{who}: no answer in {patience:g} s"), now - self._pause
        if trouble:
            if len(self._places) > 1 and not self._heard_at and isinstance(trouble, NoAnswer):
                return await self._connect(self._places[1:])
            self._sit_out(trouble)
            await self._look_elsewhere()

    def _sit_out(self, trouble: StillwireError) -> None:
        """A key that has never worked is a mistake, and no outage."""
        if not self._patient or not (isinstance(trouble, NoAnswer) or self._heard_at):
            raise trouble
        if not self._said:
            self.on_message(f"{trouble}; still trying")
        self._said = str(trouble)

    async def _find_the_inbox(self) -> None:
        while not self._places:
            try:
                await self._connect(await places_of(self.to))
            except TransferError as error:
                self._sit_out(NoAnswer(str(error)))
                self._silence.on_try(USUAL_PATIENCE, now := time.monotonic())
                await asyncio.sleep(max(_LONGEST_PAUSE, self._silence.next_try_at - now))
        self._silence.end()

    async def _look_elsewhere(self) -> None:
        places = await places_after_silence(self.to, self._places, self._silence)
        if places[0] != self._places[0]:
            await self._connect(places)
        self._places = places

    async def _connect(self, places: list[Place]) -> None:
        if self._link:
            await self._link.aclose()
        handlers = Handlers(self._on_arrival, self._timer.poll, self._on_error, self.on_message, self.try_soon)
        self._places, self._link = places, await dial(self.to, places[0], handlers)

    def _send(self, datagram: bytes, peer: Peer) -> None:
        if self._link:
            self._link.send(datagram)

    def _on_error(self, error: OSError) -> None:
        if not self._heard_at and error.errno in datagrams.UNREACHABLE:
            self._trouble = NoAnswer(f"no inbox at {self.to}: {reason(error).lower()}")
            self._wake.set()

    def _on_arrival(self, arrival: Arrival) -> None:
        if notice := parse_notice(arrival.datagram):
            self._notices += self._unanswered_since is not None
            if (
                self._notices >= _NOTICES_BELIEVED
                and time.monotonic() - (self._unanswered_since or math.inf) > _LEAST_PAUSE
            ):
                self._trouble = notice_error(notice, self.to)
                self._wake.set()
            return
        junk, now = self._core.counts["junk_datagrams"], time.monotonic()
        self._core.receive(arrival.datagram, Peer(self._places[0].address), now)
        if self._core.counts["junk_datagrams"] == junk:
            self._on_heard(now)

    def _on_heard(self, now: float) -> None:
        if self._said:
            self.on_message(f"{self.to} answers")
        if self._unanswered_since and now - self._unanswered_since > self._pause:
            self._wake.set()
        self._silence.end()
        self._heard_at, self._unanswered_since, self._notices, self._said = now, None, 0, ""
        for offered in self.open_offers.values():
            if transfer := self._core.transfers.get(offered.transfer):
                offered.repeats, report = 0, transfer.latest
                if report.gap and report.rtt and not (self.rate and transfer.heard_at < now):
                    self.rate, self.rtt = transfer.packet_bytes / report.gap, report.rtt
            elif offered.transfer and not offered.received:
                offered.received, offered.active_at = True, now
        self.on_progress()

    def _on_other(self, message: Message, size: int, peer: Peer, now: float) -> bool:
        for offered in self.open_offers.values():
            if message.transfer == self._session + bytes(4):  # a ping is answered
                offered.active_at, offered.repeats = -math.inf, 0
            if isinstance(message, Status) and message.transfer == offered.offer.transfer:
                offered.active_at, offered.received = now, True
                if message.code != Code.CODING and not offered.answer.done():
                    offered.answer.set_result(message)
        return isinstance(message, Status)
