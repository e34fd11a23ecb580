"""What a camera says to its inbox, and what it learns from each answer."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from ...common.errors import TransferError
from ...common.pictures.picture import name_within
from ...common.wire.calls import Denial, Health, MoreRequest, Reply
from ...common.wire.held import Held
from ...common.wire.keys import seal_overhead
from ...common.wire.messages import Code, Status
from ...common.wire.offer import ACCOUNT_BYTES, ORIGIN_BYTES, Holding, Note, Offer, Purpose, Receipt
from ...common.wire.refusals import refusal_error
from .coding import Coded
from .offers import Offers
from .order import PushOrder
from .record import Delivery, Record

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 30.0
_UNNUMBERED_BYTES = 12  # that an offer gains with its transfer and its station


class NoInbox(TransferError):
    """No other picture would fare better."""


class NotNow(TransferError):
    """The inbox cannot store this picture, but may later."""


class NeedsPlainCoding(Exception):
    """The inbox cannot read a weighted picture."""


class Answer(NamedTuple):
    holding: Holding
    had_it: bool = False
    baseline: bytes = b""
    held: Held | None = None


class Dialogue:
    def __init__(self, offers: Offers, order: PushOrder, record: Record) -> None:
        self.on_message: Callable[[str], None] = lambda text: None
        self.has_less = False  # the inbox may lack something that was taken for delivered
        self.has_more_to_say = False
        self.answers_questions = order.has_room_for_notes  # as far as is known
        self.reads_weights = True
        self.health: Callable[[], Awaitable[Health]] | None = None
        self.on_request: Callable[[MoreRequest], None] = lambda request: None
        self.has_more_requests, self._heard_request = False, 0
        self._offers, self._order, self._record = offers, order, record
        self._said = ""

    async def greet(self, sources: bytes, baseline: bytes) -> Answer:
        self.has_more_to_say = False
        return await self._question(sources, "", Note(Purpose.GREET, baseline=baseline))

    async def call(self, request: int = 0, denial: Denial = Denial.NONE) -> None:
        await self._question(bytes(ORIGIN_BYTES), "", Note(Purpose.CALL, reply=Reply(0, request, denial)))

    async def ask(self, origin: bytes, name: str, purpose: Purpose) -> Answer:
        answer = await self._question(origin, name, Note(purpose, order=self._order.tag))
        if Purpose.is_failure(purpose):  # so that the next run does not tell it again
            await asyncio.to_thread(self._record.note_delivery, self._record.account, origin, Delivery(True, name))
        return answer

    async def offer(
        self,
        origin: bytes,
        name: str,
        coded: Coded,
        preview_limit: int | None = None,
        completes: bytes = b"",
        order: PushOrder | None = None,
        request: int = 0,
    ) -> Answer:
        """With a `preview_limit`, even of 0, only a preview. A `request` has an `order` of its own."""
        order, preview = order or self._order, preview_limit is not None
        note = coded.note._replace(
            order=order.tag, completes=completes, reply=Reply(0, request), preview_bytes=preview_limit or 0
        )
        offer = self._offer(origin, name, note, order)._replace(
            picture_id=coded.payload.picture_id, length=coded.length
        )
        return await self._exchange(offer._replace(preview=preview), name, coded)

    async def _question(self, origin: bytes, name: str, note: Note) -> Answer:
        if self._order.has_room_for_notes:
            return await self._exchange(self._offer(origin, name, note, self._order), name, None)
        return await self._learn(None, b"")

    def _offer(self, origin: bytes, name: str, note: Note, order: PushOrder) -> Offer:
        names, link = (
            (order.camera, name_within(name, order.name_bytes)),
            (order.spec.packet_size, round(order.rate or 0)),
        )
        return Offer(
            b"", 1, 1, origin, *names, *link, False, order.spec.original, note if order.has_room_for_notes else None
        )

    async def _exchange(self, offer: Offer, name: str, coded: Coded | None) -> Answer:
        """An inbox that is busy or full is asked again."""
        pause, started, timeout = _FIRST_RETRY, time.monotonic(), self._order.timeout
        while True:
            account = self._record.account if len(self._record.account) == ACCOUNT_BYTES else b""
            offer = await self._up_to_date(offer, account)
            status = await self._offers.push(offer, coded and coded.payload, bool(coded and coded.is_weighted))
            if status.code != Code.BUSY or (coded and _is_about_one_picture(status)):
                break
            if timeout and not self._offers.is_patient and time.monotonic() - started > timeout:
                raise (TransferError if coded else NoInbox)(str(refusal_error(status)))
            if (text := f"{refusal_error(status)}; trying again") != self._said:
                self.on_message(text)
            self._said = text
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY)
        if status.code == Code.NO_INBOX:
            raise NoInbox(f"the sender refuses: {refusal_error(status)}")
        if coded and coded.is_weighted and status.code == Code.NOT_FOUND:
            self.reads_weights = False
            raise NeedsPlainCoding
        if coded and status.code != Code.STORED:
            raise (NotNow if status.code == Code.BUSY else TransferError)(str(refusal_error(status)))
        if status.code not in (Code.STORED, Code.NOT_FOUND):
            raise NoInbox(str(refusal_error(status)))
        receipt = Receipt.parse(status.text) if status.code == Code.STORED else None
        self._said, answer = "", await self._learn(receipt, account)
        if offer.note and offer.note.reply.number:
            return answer._replace(holding=Holding(min(status.value, Holding.NOTHING)))
        if (coded or receipt) and status.value in (Holding.PREVIEW, Holding.WHOLE):
            answer, inbox = (
                answer._replace(holding=Holding(status.value)),
                receipt.account if receipt else self._record.account,
            )
            delivery = Delivery(answer.holding == Holding.WHOLE, name)
            await asyncio.to_thread(self._record.note_delivery, inbox, offer.origin, delivery)
        return answer

    async def _up_to_date(self, offer: Offer, account: bytes) -> Offer:
        """With how the camera is, if that fits."""
        if not (note := offer.note):
            return offer
        note = note._replace(
            account=account, serial=self._record.serial, reply=note.reply._replace(heard=self._heard_request)
        )
        fuller = offer._replace(note=note._replace(health=await self.health() if self.health else None))
        fits = len(fuller.to_bytes()) + _UNNUMBERED_BYTES + seal_overhead(self._order.key) <= offer.packet_size
        return fuller if fits else offer._replace(note=note)

    async def _learn(self, receipt: Receipt | None, quoted: bytes) -> Answer:
        if receipt and receipt.time:
            self._offers.meter.tell_time(receipt.time)
        if (request := receipt.request if receipt else None) and request.number > self._heard_request:
            self._heard_request = request.number
            self.on_request(request)
        self.has_more_requests = bool(request)
        heard = await asyncio.to_thread(self._record.hear, receipt, quoted, self._offers.is_patient)
        self.has_less |= heard.has_less
        self.has_more_to_say |= heard.has_more_to_say
        self.answers_questions = bool(receipt)
        self.reads_weights |= bool(receipt)
        return (
            Answer(Holding.NOTHING, receipt.had_it, receipt.baseline, receipt.held)
            if receipt
            else Answer(Holding.NOTHING)
        )


def _is_about_one_picture(status: Status) -> bool:
    """Release 1.1 says so only in words."""
    return bool(status.value) or ("cannot store it" in status.text and not status.text.endswith("is full"))
