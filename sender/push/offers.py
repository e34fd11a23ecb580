"""A camera's link to an inbox: it offers pictures, and its sender's core answers the inbox's requests."""

import asyncio
import itertools
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...common.errors import NoAnswer, StillwireError, TransferError, reason
from ...common.links.address import Address, is_numeric
from ...common.links.dialling import Place, dial, places_after_silence, places_of
from ...common.links.link import Handlers, Link
from ...common.links.radio_address import Radio
from ...common.links.udp import header_bytes
from ...common.silence import USUAL_PATIENCE, Silence
from ...common.spec import DEFAULT_PACKET_SIZE, LOOKS
from ...common.system import datagrams
from ...common.system.datagrams import Arrival, Peer
from ...common.wire.camera_key import CameraKey
from ...common.wire.keys import Role
from ...common.wire.messages import Code, Message, Notice, Request, Status, echo_of, parse_notice, ping
from ...common.wire.offer import SESSION_BYTES, Offer
from ...common.wire.refusals import Unheeded, gave_up, notice_error, refusal_error
from ...common.wire.segments import SHORT_TRANSFER_BYTES
from ..congestion.choice import pacing_for
from ..daemon.core_timer import CoreTimer
from ..settings import Settings
from ..transfer.core import SenderCore
from ..transfer.payload import Payload
from ..transfer.refusal import Refusal
from ..transfer.source import Demand, parse_query
from ..transfer.tokens import AnyToken
from .contention import Contention
from .meter import Meter

_FIRST_RTT, _LEAST_PAUSE, _PAUSE_EXCHANGES, _BACK_OFF, _LONGEST_PAUSE = 0.5, 0.3, 2.5, 1.5, 5.0
_FIRST_ANSWER_SECONDS, _PATIENCE_PAUSES = 30.0, 6
_ANSWER_BYTES, _MOST_PRESUMED_LOST, _LOOK_UP_BYTES = 150, 20, 400  # for what cannot be counted here
_NOTICE_SECONDS = 1.0  # in which an answer may follow an unsigned notice, and disprove it


@dataclass(eq=False)
class Offered:
    offer: Offer
    payload: Payload | None  # none with a question
    is_weighted: bool
    answer: "asyncio.Future[Status]" = field(default_factory=lambda: asyncio.get_running_loop().create_future())
    transfer: bytes = b""  # of the inbox's fetch
    active_at: float = -math.inf  # when it was last offered, answered or sent of
    made_at: float = field(default_factory=lambda: time.monotonic())
    repeats: int = 0
    received: bool = False  # the inbox has the bytes, and is saving them


class Offers:
    """With `patient` it outlasts any silence. Otherwise `timeout`, or a default that suits the link, ends it."""

    def __init__(
        self,
        to: Address,
        key: bytes | None,
        rate: float | None,
        timeout: float | None,
        patient: bool,
        meter: Meter | None = None,
    ) -> None:
        self.meter, self.silence = meter or Meter(), Silence()
        self.rate = self.rtt = 0.0  # bytes a second, and seconds, as the inbox has measured them
        self.radio = to if isinstance(to, Radio) else None
        self.on_message: Callable[[str], None] = lambda text: None
        self.on_progress: Callable[[], None] = lambda: None
        self.open_offers: dict[str, Offered] = {}
        self.to, self._timeout, self.is_patient = to, timeout, patient
        settings = Settings(rate=rate)
        self._core = SenderCore(self, settings, AnyToken(), key, self._send, pacing_for(to, settings), Role.CLIENT)
        self._core.on_other, self._core.screen, self._timer = self._on_other, self._screen, CoreTimer(self._core)
        self._contention = self.radio and Contention(self.radio, bool(key))
        self._has_own_key = isinstance(key, CameraKey)
        self._knows_long_handles = False  # the inbox does
        self._session, self._counts = os.urandom(SESSION_BYTES), itertools.count(1)
        self._link: Link | None = None
        self._places: list[Place] = []
        self._heard_at: float | None = None
        self._unanswered_since: float | None = None
        self._trouble: StillwireError | None = None
        self._notice: Notice | None = None
        self._echo, self._notice_at, self._said = b"", math.inf, ""
        self._wake, self._is_pinging = asyncio.Event(), False

    async def push(self, offer: Offer, payload: Payload | None, is_weighted: bool = False) -> Status:
        """Until the inbox says that it has stored it, or refuses. NOT_FOUND if it is too old for this offer."""
        transfer, station = self._session + next(self._counts).to_bytes(4), self.radio and self.radio.called_station
        offer = offer._replace(transfer=transfer, has_long_handle=True, station=station or 0)
        offered = Offered(offer, payload, is_weighted)
        self.open_offers[offered.offer.handle] = offered
        self._wake.set()
        try:
            return await offered.answer
        finally:
            del self.open_offers[offered.offer.handle]
            self._core.end(offered.transfer)
            if offered.answer.cancelled() or not self.open_offers:
                self.meter.end_exchange(not offered.answer.cancelled())
            if not self.open_offers:
                self._wake.set()

    async def run(self) -> None:
        """Offers again whatever goes unanswered. It ends only with an error."""
        try:
            while True:
                self._wake.clear()
                if self.open_offers or self.radio:  # a radio listens before it speaks
                    await self._find_the_inbox()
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
            self.silence.try_soon()
            for offered in self.open_offers.values():
                offered.active_at = -math.inf
            self._wake.set()

    def peek(self, demand: Demand, request: Request) -> None:
        """The inbox's address needs no validating, so nothing is peeked at."""

    def obtain(self, demand: Demand, request: Request, client: str) -> Payload | Refusal:
        with suppress(StillwireError, KeyError):
            offered = self.open_offers[self._long_handle((query := parse_query(demand.query)).name)]
            # An inbox of release 1.1 takes a question for an offer, and cannot read weights.
            if not offered.payload or (offered.is_weighted and query.spec.tune != LOOKS):
                if not offered.answer.done():
                    offered.answer.set_result(Status(offered.offer.transfer, 0, Code.NOT_FOUND))
                raise KeyError
            if offered.transfer != request.transfer:  # the inbox was restarted
                self._core.suspend(offered.transfer)
            offered.transfer, offered.received = request.transfer, False
            return replace(offered.payload, most_preview_bytes=query.spec.size)
        return Refusal(Code.NOT_FOUND, "that is on offer no more")

    def _screen(self, message: Message, peer: Peer) -> Message | None:
        """None if it is for another camera, or another run."""
        if self._is_for_us(message):
            if isinstance(message, Request) and message.query:
                self.meter.charge(_ANSWER_BYTES * min(max(0, self._missed_before(message)), _MOST_PRESUMED_LOST))
            return message
        self._on_busy_channel()
        return None

    def _missed_before(self, request: Request) -> int:
        """0 for an offer that has ended: its requests were counted, and any further ones paid for when it did."""
        if transfer := self._core.transfers.get(request.transfer):
            return request.serial - 1 - transfer.latest.serial
        return (request.serial - 1) * (self._long_handle(parse_query(request.query).name) in self.open_offers)

    def _on_busy_channel(self) -> None:
        """An inbox may be there, and busy with another camera, so this is no silence."""
        if self.radio and self._unanswered_since and not self._timeout:
            self._unanswered_since = time.monotonic()
            self.silence.end()

    def _is_for_us(self, message: Message) -> bool:
        if not isinstance(message, Request):
            return message.transfer.startswith(self._session)
        if message.transfer in self._core.transfers:
            return True
        if not message.query:  # a ping, or the end of a fetch
            fetches = (each.transfer[:SHORT_TRANSFER_BYTES] for each in self.open_offers.values())
            return not self.radio or message.transfer[:SHORT_TRANSFER_BYTES] in fetches
        with suppress(StillwireError):
            name = parse_query(message.query).name
            self._knows_long_handles |= name.startswith(self._session.hex())
            return self._long_handle(name) in self.open_offers or name.startswith(self._session.hex())
        return False

    def _long_handle(self, name: str) -> str:
        """An inbox of release 1.1 leaves out the session."""
        return name if self._knows_long_handles else self._session.hex() + name

    @property
    def _pause(self) -> float:
        if self._contention:
            return self._contention.pause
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
            if now >= self._due(offered, wait, now):
                offered.active_at, offered.repeats = now, offered.repeats + 1
                self._unanswered_since = self._unanswered_since or now
                self.silence.on_try(patience := max(USUAL_PATIENCE, self.patience), now)
                # If only the answers are lost, an offer would draw three times its bytes in vain.
                self._ask(offered, self.silence.is_outage(patience, now))
                if self._contention:
                    self._contention.on_offer()
            soonest = min(soonest or math.inf, self._due(offered, wait, now), self._notice_at)
        return soonest

    def _ask(self, offered: Offered, by_ping: bool) -> None:
        if by_ping:
            self.meter.end_exchange(is_answered=False)
        elif offered.repeats > 1 or offered.transfer:
            self.meter.charge(_ANSWER_BYTES)
        self._is_pinging = by_ping
        self._core.send((ping(self._session + bytes(4)) if by_ping else offered.offer).to_bytes(), Peer(()))
        self._is_pinging = False

    def _due(self, offered: Offered, wait: float, now: float) -> float:
        due = max(offered.active_at + wait, self.silence.next_try_at, offered.made_at)
        return self._contention.clear_at(due, bool(offered.transfer), now) if self._contention else due

    @property
    def patience(self) -> float:
        return _PATIENCE_PAUSES * (self._contention.seconds_a_try if self._contention else self._pause)

    async def _check_silence(self, now: float) -> None:
        patience = self._timeout or max(_FIRST_ANSWER_SECONDS, round(self.patience))
        trouble, self._trouble = self._trouble, None
        if self._notice and now >= self._notice_at:
            trouble, self._notice_at = notice_error(self._notice, self.to), math.inf
        if not trouble and self._unanswered_since and now - self._unanswered_since > patience:
            trouble = gave_up(self.to, "inbox", bool(self._heard_at), patience, self._notice)
            self._unanswered_since = now - self._pause
        if trouble:
            if len(self._places) > 1 and not self._heard_at and isinstance(trouble, NoAnswer):
                return await self._connect(self._places[1:])
            self._sit_out(trouble)
            await self._look_elsewhere()

    def _sit_out(self, trouble: StillwireError) -> None:
        if not self.is_patient:
            raise trouble
        if not self._said or (isinstance(trouble, Unheeded) and str(trouble) != self._said):
            self.on_message(f"{trouble}; still trying")
            self._said = str(trouble)

    async def _find_the_inbox(self) -> None:
        if self._places:
            return
        while not self._places:
            try:
                if not self._may_look_up():
                    await asyncio.sleep(_LONGEST_PAUSE)
                    continue
                await self._connect(await places_of(self.to))
            except TransferError as error:
                self._sit_out(NoAnswer(str(error)))
                self.silence.on_try(USUAL_PATIENCE, now := time.monotonic())
                await asyncio.sleep(max(_LONGEST_PAUSE, self.silence.next_try_at - now))
        self.silence.end()

    async def _look_elsewhere(self) -> None:
        if self.silence.is_look_up_due(time.monotonic()) and not self._may_look_up():
            return
        places = await places_after_silence(self.to, self._places, self.silence)
        if places[0] != self._places[0]:
            await self._connect(places)
        self._places = places

    def _may_look_up(self) -> bool:
        """Its name, which may cross the same link."""
        return isinstance(self.to, Radio) or is_numeric(self.to.host) or self.meter.allows(_LOOK_UP_BYTES, 0)

    async def _connect(self, places: list[Place]) -> None:
        if self._link:
            await self._link.aclose()
        handlers = Handlers(
            self._on_arrival, self._timer.poll, self._on_error, self.on_message, self.try_soon, self.is_patient
        )
        self._places, self._link = places, await dial(self.to, places[0], handlers)

    def _send(self, datagram: bytes, peer: Peer) -> None:
        self._echo = echo_of(datagram)
        size = len(datagram) + self._header_bytes
        if self._link and (self.meter.allows(size, 1) if self._is_pinging else self.meter.allows(size)):
            self._link.send(datagram)

    @property
    def _header_bytes(self) -> int:
        return self.radio.framing.overhead if self.radio else header_bytes(self._places[0].address)

    def _on_error(self, error: OSError) -> None:
        if not self._heard_at and error.errno in datagrams.UNREACHABLE:
            self._trouble = NoAnswer(f"no inbox at {self.to}: {reason(error).lower()}")
            self._wake.set()

    def _on_arrival(self, arrival: Arrival) -> None:
        self.meter.charge(0 if self.radio else len(arrival.datagram) + self._header_bytes)
        if notice := parse_notice(arrival.datagram):
            return self._on_notice(notice)
        junk, now = self._core.counts["junk_datagrams"], time.monotonic()
        speaker = echo_of(arrival.datagram)  # of a sealed datagram, the start of its process's salt
        if self._contention and self._contention.is_second_inbox(speaker, now):
            self._on_busy_channel()
            return self._contention.on_other_station(now)
        self._core.receive(arrival.datagram, Peer(self._places[0].address), now)
        if self._core.counts["junk_datagrams"] == junk:
            self.meter.charge(len(arrival.datagram) + self._header_bytes if self.radio else 0)  # others' are not ours
            self._on_heard(now)
            if self._contention:
                self._contention.on_answer(speaker, now)
        elif self._contention:
            if self._has_own_key:  # so it cannot open what the inbox says to others
                self._on_busy_channel()
            self._contention.on_other_station(now)

    def _on_notice(self, notice: Notice) -> None:
        """On a radio a damaged offer draws one too, so there it only adds to the report of a silence."""
        if notice.echo == self._echo or notice.echo.startswith(self._session):
            if not (self._notice or self._heard_at or self.radio):
                self._notice_at = time.monotonic() + _NOTICE_SECONDS
                self._wake.set()
            self._notice = notice

    def _on_heard(self, now: float) -> None:
        if self._said:
            self.on_message(f"{self.to} answers")
        if self._unanswered_since and now - self._unanswered_since > self._pause:
            self._wake.set()
        self.silence.end()
        self._heard_at, self._unanswered_since, self._notice, self._said = now, None, None, ""
        self._notice_at = math.inf
        for offered in self.open_offers.values():
            if transfer := self._core.transfers.get(offered.transfer):
                offered.repeats, report = 0, transfer.latest
                if self._contention and report.note:
                    self._contention.far_rest = report.note.rest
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
                if message.code == Code.NO_INBOX and self.radio and self.is_patient:  # another station may have one
                    self._sit_out(refusal_error(message))
                    return False
                offered.active_at, offered.received = now, True
                if message.code != Code.CODING and not offered.answer.done():
                    offered.answer.set_result(message)
        return isinstance(message, Status)
