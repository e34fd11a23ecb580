"""Pushing a backlog to an inbox: a preview of every picture first, then the detail."""

import asyncio
import hashlib
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ...common.binary import text_bytes
from ...common.errors import NotFoundError, StillwireError, TransferError, UsageError, one_picture, reason
from ...common.pictures import image_in
from ...common.pictures.picture import name_within, pixel_hash
from ...common.schemes.in_order import code_in_order
from ...common.spec import MAX_CODED_BYTES, Spec
from ...common.system.runtime import cancel
from ...common.units import show_bytes
from ...common.wire.keys import seal_overhead
from ...common.wire.messages import Code
from ...common.wire.offer import OFFER_BYTES, Offer, origin_of
from ...common.wire.overlap import MOST_AT_ONCE, PREVIEW_BYTES, has_room, preview_end
from ...common.wire.refusals import refusal_error
from ..sources.backlog import Backlog, Waiting, WaitingFile
from ..sources.cache import Cache
from ..sources.jobs import Pool, StillBeingWritten, opened_version, shared_pool
from ..transfer.payload import Payload
from ..transfer.source import Demand
from .ledger import Ledger, Stage
from .offers import Offers

_CACHE_BYTES = 64 << 20
_FIRST_RETRY, _LONGEST_RETRY = 1.0, 30.0
_LEAST_NAME_BYTES, _UNKNOWN_SIZE = 16, 20_000
_ANY = Demand(b"")


@dataclass(frozen=True)
class PushOrder:
    camera: str
    spec: Spec
    policy: image_in.Policy
    key: bytes | None = None
    rate: float | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if not self.camera.strip(". ") or not self.camera.isprintable() or set(self.camera) & set("/\\"):
            raise UsageError(f"'{self.camera}' cannot be a camera's name, which becomes a folder's")
        if self.name_bytes < _LEAST_NAME_BYTES:
            raise UsageError(f"the camera's name is too long for packets of {self.spec.packet_size} bytes")

    @property
    def name_bytes(self) -> int:
        return self.spec.packet_size - seal_overhead(self.key) - OFFER_BYTES - len(text_bytes(self.camera))


class _NoInbox(TransferError):
    """No other picture would fare better."""


class _Coded(NamedTuple):
    payload: Payload
    origin: bytes
    notes: list[str]


@dataclass(eq=False)
class _Item:
    waiting: Waiting
    order: int  # of arrival
    coded: _Coded | None = None  # without its stream, which the cache holds
    length: int = 0


class Pushed(NamedTuple):
    name: str
    complete: bool  # otherwise its preview
    notes: list[str]


def _code(waiting: Waiting, order: PushOrder) -> _Coded:
    if isinstance(waiting, WaitingFile):
        with opened_version(*waiting) as file:
            origin = hashlib.file_digest(file, "sha256").digest()
            file.seek(0)
            picture = image_in.load_file(file, f"'{waiting.name}'", order.spec, order.policy)
    else:
        picture = image_in.load(waiting.image, order.spec, order.policy)
        origin = (
            hashlib.sha256(waiting.image).digest() if isinstance(waiting.image, bytes) else pixel_hash(picture.image)
        )
    if len(stream := code_in_order(picture, order.spec).stream) > MAX_CODED_BYTES:
        raise UsageError(f"'{waiting.name}' is over the limit of {show_bytes(MAX_CODED_BYTES)} a picture")
    return _Coded(Payload.from_stream(stream), origin_of(origin, order.spec.region), picture.notes)


class Upload:
    _pool: Pool

    def __init__(self, backlog: Backlog, offers: Offers, order: PushOrder, ledger: Ledger | None = None) -> None:
        self.on_pushed: Callable[[Pushed], None] = lambda pushed: None
        self.on_failure: Callable[[str, StillwireError], None] = lambda name, error: None
        self.on_message: Callable[[str], None] = lambda text: None
        self._backlog, self._offers, self._order, self._ledger = backlog, offers, order, ledger
        self._details: deque[_Item] = deque()
        self._running: dict[asyncio.Task[None], tuple[_Item, bool]] = {}
        self._cache, self._wake, self._said = Cache(_CACHE_BYTES), backlog.changed, set[str]()
        offers.on_progress, backlog.on_failure = self._start_more, lambda error: self.on_failure("", error)

    @property
    def unfinished(self) -> int:
        return len(self._backlog) + len(self._details) + len(self._running)

    async def run(self, skip_existing: bool = False) -> None:
        with shared_pool(__name__) as self._pool:
            await self._run(skip_existing)

    async def _run(self, skip_existing: bool) -> None:
        self._offers.on_message = self.on_message
        offering = asyncio.create_task(self._offers.run())
        offering.add_done_callback(lambda task: self._wake.set())
        try:
            await self._backlog.open(
                skip_existing, partial(self._recall, self._ledger, skip_existing) if self._ledger else None
            )
            while not offering.done():
                if await self._backlog.refresh():
                    self._offers.try_soon()
                for task in [task for task in self._running if task.done()]:
                    del self._running[task]
                    task.result()
                self._start_more()
                if self._backlog.exhausted and not self.unfinished:
                    return
                await self._wake.wait()
            offering.result()
        finally:
            self._offers.on_progress = lambda: None
            await cancel(*self._running, offering)
            await self._backlog.aclose()

    def _recall(self, ledger: Ledger, skip_existing: bool, present: list[WaitingFile]) -> list[WaitingFile]:
        """Those that need no preview."""
        try:
            ledger.begin(present, skip_existing)
        except (OSError, StillwireError) as error:
            self._say_once(f"cannot keep a list of what was sent in {ledger.path.parent}: {reason(error)}")
        self._details += (
            _Item(each, at - len(present)) for at, each in enumerate(present) if ledger.stage(each) is Stage.PREVIEWED
        )
        return [each for each in present if ledger.stage(each)]

    def _start_more(self) -> None:
        backlog, details = self._backlog, self._details
        while True:
            previewing = [task for task, (_, preview) in self._running.items() if preview and not task.done()]
            if self._has_room(preview=True) and (waiting := backlog.take()):
                self._start(_Item(waiting, backlog.taken_order), preview=bool(self.unfinished))
            elif details and not backlog and not previewing and self._has_room(preview=False):
                self._start(details.pop() if backlog.newest_first else details.popleft(), preview=False)
            else:
                return

    def _has_room(self, preview: bool) -> bool:
        """Detail does not hold back a preview, except on a radio. What the inbox is saving has left the link."""
        offers = self._offers
        saving = {each.offer.picture_id for each in offers.open_offers.values() if each.received and not offers.radio}
        sizes = [
            max(PREVIEW_BYTES, preview_end(item.length)) if is_preview else item.length or _UNKNOWN_SIZE
            for task, (item, is_preview) in self._running.items()
            if (is_preview == preview or offers.radio) and not task.done()
            if not (item.coded and item.coded.payload.picture_id in saving)
        ]
        return len(self._running) < 2 * MOST_AT_ONCE and has_room(sizes, offers.rate, offers.rtt, bool(offers.radio))

    def _start(self, item: _Item, preview: bool) -> None:
        task = asyncio.create_task(self._push(item, preview))
        self._running[task] = item, preview
        task.add_done_callback(lambda task: self._wake.set())

    async def _push(self, item: _Item, preview: bool) -> None:
        try:
            with one_picture(StillBeingWritten):
                coded = await self._coded(item)
            complete = await self._offer(item, coded, preview)
        except StillBeingWritten:
            return self._backlog.put_back(item.waiting)
        except _NoInbox:
            raise
        except NotFoundError:
            return self.on_failure(item.waiting.name, NotFoundError("it was removed before it could be sent"))
        except StillwireError as error:
            return self.on_failure(item.waiting.name, error)
        if self._ledger and isinstance(item.waiting, WaitingFile):
            with suppress(OSError):
                await asyncio.to_thread(
                    self._ledger.note, item.waiting, Stage.DELIVERED if complete else Stage.PREVIEWED
                )
        if not complete:
            self._queue_detail(item)
        self.on_pushed(Pushed(item.waiting.name, complete, coded.notes))

    def _queue_detail(self, item: _Item) -> None:
        """In the order of arrival, whichever preview was first."""
        details, behind = self._details, 0
        while behind < len(details) and details[-1 - behind].order > item.order:
            behind += 1
        details.insert(len(details) - behind, item)

    async def _coded(self, item: _Item) -> _Coded:
        if item.coded and (payload := self._cache.get(_ANY, item.waiting)):
            return item.coded._replace(payload=payload)
        coded = await self._pool.run(False, _code, item.waiting, self._order)
        self._cache.put(_ANY, item.waiting, coded.payload)
        item.coded, item.length = (
            coded._replace(payload=Payload(coded.payload.picture_id)),
            len(coded.payload.stream),
        )
        return coded

    async def _offer(self, item: _Item, coded: _Coded, preview: bool) -> bool:
        """Whether the inbox has all of it. One that is busy or full is asked again."""
        order, pause, started = self._order, _FIRST_RETRY, time.monotonic()
        names = order.camera, name_within(item.waiting.name, order.name_bytes)
        link = order.spec.packet_size, round(order.rate or 0)
        offer = Offer(
            b"", coded.payload.picture_id, item.length, coded.origin, *names, *link, preview, order.spec.original
        )
        while (answer := await self._offers.push(offer, coded.payload)).code == Code.BUSY:
            if order.timeout and not self._backlog.watch and time.monotonic() - started > order.timeout:
                break
            self._say_once(f"{refusal_error(answer)}; trying again")
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY)
        if answer.code == Code.NO_INBOX:
            raise _NoInbox(f"the sender refuses: {refusal_error(answer)}")
        if answer.code != Code.STORED:
            raise TransferError(str(refusal_error(answer)))
        self._said.clear()
        return bool(answer.value)

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.on_message(text)
