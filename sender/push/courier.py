"""Taking one file to the inbox: waiting until it is whole, hashing, asking, coding and offering it."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field

from ...common.errors import StillwireError, one_picture
from ...common.references.turns import Turns
from ...common.schemes.predicted import Basis
from ...common.system.mounts import is_remote
from ...common.system.reading import WRITER_PAUSE_SECONDS
from ...common.wire.offer import Holding, Purpose
from ..sources.backlog import Waiting
from ..sources.cache import Cache
from ..sources.card import WaitingFile
from ..sources.folder import FileVersion
from ..sources.jobs import Pool, StillBeingWritten
from ..sources.outcomes import Fate, Outcome
from ..transfer.payload import Payload
from ..transfer.source import Demand
from .coding import Coded, MayGrow, code
from .dialogue import Answer, Dialogue, NeedsPlainCoding
from .ledger import Stage
from .order import PushOrder
from .record import Record, Source
from .shared_references import SharedReferences
from .survey import Survey

_CACHE_BYTES = 64 << 20
_ANY = Demand(b"")


@dataclass(eq=False, slots=True)
class Item:
    waiting: Waiting
    order: int  # of arrival
    origin: bytes = b""
    completes: bytes = b""
    coded: Coded | None = None  # without its stream, which the cache holds
    length: int = 0  # of that stream
    is_running: bool = False
    is_presumed: bool = False  # to be delivered, by the record alone
    has_preview: bool = False  # in the inbox
    followers: dict[object, Waiting] = field(default_factory=dict)  # its file's next state, and files of equal content


class SameContent(Exception):
    """Another item is taking it there."""

    def __init__(self, leader: Item) -> None:
        self.leader = leader


class Courier:
    def __init__(
        self,
        dialogue: Dialogue,
        survey: Survey,
        record: Record,
        order: PushOrder,
        pool: Pool,
        references: SharedReferences,
    ) -> None:
        self.preview_limit = 0
        self._references, self._turns, self._details = references, Turns(), 0
        self._dialogue, self._survey, self._record, self._order, self._pool = dialogue, survey, record, order, pool
        self._cache, self._by_origin = Cache(_CACHE_BYTES), dict[bytes, Item]()
        self._doubts: dict[object, tuple[FileVersion, float]] = {}  # since when a file that may grow has not
        self._asks_first = False  # the inbox had the last picture already, so coding may be in vain

    async def deliver(self, item: Item, preview: bool) -> Outcome:
        """Raises StillBeingWritten, SameContent, or why it failed."""
        name = item.waiting.name
        if not item.origin and (outcome := await self._without_coding(item)):
            return outcome
        self._details += not preview
        try:
            coded, answer = await self._code_and_offer(item, preview)
        except NeedsPlainCoding:
            return await self.deliver(item, preview)
        finally:
            self._details -= not preview
        self._asks_first, item.has_preview = answer.had_it, True
        return _outcome(name, answer, coded.notes)._replace(
            references=len(coded.note.held.names) if coded.note.held else 0
        )

    async def _code_and_offer(self, item: Item, preview: bool) -> tuple[Coded, Answer]:
        """Among others, a picture is first coded alone, which shows whose turn it must wait for."""
        is_alone = not preview and self._details == 1 and not item.coded
        coded = await self._coded(item, await self._references.basis() if is_alone else None)
        if (origin := self._survey.origin(coded.file_hash)) != item.origin:
            self.release(item)  # on FAT, its stamp may have missed a change
            item.origin, item.completes = origin, b""
        if coded.sketch:
            self._turns.meet(item, coded.sketch)
        if preview or not (sketch := coded.sketch):
            return coded, await self._offer(item, coded, preview)
        is_loner = self._turns.take(item)[1] and not is_alone
        if is_loner and not await self._references.has_kin(sketch):
            return coded, await self._offer(item, coded)
        async with self._turns.turn(sketch):
            coded = coded if is_alone else await self._coded_on(item, await self._references.basis(), coded.file_hash)
            if (answer := await self._offer(item, coded)).holding == Holding.NOTHING:  # it lacks a reference
                coded = await self._coded_on(item, Basis(), coded.file_hash)
                answer = await self._offer(item, coded)
            return coded, answer

    async def _offer(self, item: Item, coded: Coded, preview: bool = False) -> Answer:
        if isinstance(file := item.waiting, WaitingFile):
            source = coded.source(file.name, file.version.path, self._order)
            await asyncio.to_thread(
                self._record.note_source, item.origin, source, not item.has_preview or not source.sizes
            )
        limit = self.preview_limit if preview else None
        return await self._references.offer(
            item.origin, item.waiting.name, coded, preview_limit=limit, completes=item.completes
        )

    def put_away(self, item: Item) -> None:
        """It may wait for long, so it gives up what it can get again."""
        self._turns.take(item)
        item.coded = None

    def release(self, item: Item) -> None:
        self._turns.take(item)
        if self._by_origin.get(item.origin) is item:
            del self._by_origin[item.origin]

    async def _without_coding(self, item: Item) -> Outcome | None:
        if not isinstance(file := item.waiting, WaitingFile):
            return None
        if file.key in self._doubts and self._doubts[file.key][0] == file.version and not self._has_settled(file):
            raise StillBeingWritten
        with one_picture(StillBeingWritten):
            content = await asyncio.to_thread(self._survey.inspect, file)
        origin = self._survey.origin(content.hash)
        if content.size and (leader := self._by_origin.setdefault(origin, item)) is not item:
            raise SameContent(leader)
        item.origin, item.completes = origin, content.start and self._survey.origin(content.start)
        source = Source(file.name, file.version.path, content.hash, self._order.spec.region)
        if (delivery := await asyncio.to_thread(self._record.delivery, origin)) and delivery.complete:
            item.is_presumed = True
            if delivery.name == file.name:
                return Outcome(file.name, Fate.UP_TO_DATE)
            return Outcome(file.name, Fate.DUPLICATE, (f"it is stored as {delivery.name}",))
        is_vouched_for = self._survey.ledger.stage(file.version) is Stage.DELIVERED
        if (self._asks_first or is_vouched_for) and self._dialogue.answers_questions:
            answer = await self._dialogue.ask(origin, file.name, Purpose.VOUCH if is_vouched_for else Purpose.ASK)
            self._asks_first = answer.holding == Holding.WHOLE
            if self._asks_first:
                await asyncio.to_thread(self._record.note_source, origin, source, False)
                return _outcome(file.name, answer)
        return None

    async def _coded(self, item: Item, basis: Basis | None = None) -> Coded:
        """Only a self-contained stream is cached."""
        is_readable = item.coded and (self._dialogue.reads_weights or not item.coded.is_weighted)
        if item.coded and is_readable and (payload := self._cache.get(_ANY, _cache_key(item.coded))):
            return item.coded._replace(payload=payload)
        coded = await self._run_coder(item, basis)
        item.length = coded.length
        item.coded = coded._replace(payload=Payload(coded.payload.picture_id), reference=None)
        if not (coded.note.held and coded.note.held.names):
            item.coded = item.coded._replace(note=coded.note._replace(held=None))
            self._cache.put(_ANY, _cache_key(coded), coded.payload)
        return coded

    async def _coded_on(self, item: Item, basis: Basis, file_hash: bytes) -> Coded:
        """If its file has changed meanwhile, the cache may still have the picture."""
        with suppress(StillBeingWritten, StillwireError):
            if (coded := await self._run_coder(item, basis)).file_hash == file_hash:
                return coded
        if (coded := await self._coded(item)).file_hash != file_hash:
            raise StillBeingWritten
        return coded

    async def _run_coder(self, item: Item, basis: Basis | None) -> Coded:
        waiting, order = item.waiting, self._order if self._dialogue.reads_weights else self._order.unweighted()
        has_settled = not isinstance(waiting, WaitingFile) or bool(item.coded) or self._has_settled(waiting)
        limit = self.preview_limit if item.has_preview else None
        try:
            with one_picture(StillBeingWritten, MayGrow):
                coded = await self._pool.run(False, code, waiting, order, has_settled, basis, (), limit)
        except MayGrow:
            assert isinstance(waiting, WaitingFile)
            self._doubts[waiting.key] = waiting.version, time.monotonic()
            raise StillBeingWritten from None
        if isinstance(waiting, WaitingFile):
            self._doubts.pop(waiting.key, None)
        return coded

    def _has_settled(self, file: WaitingFile) -> bool:
        """Whether it has lain untouched for longer than a writer pauses. Another machine's dates prove nothing."""
        version, since = self._doubts.get(file.key, (None, 0.0))
        if version == file.version and time.monotonic() - since > WRITER_PAUSE_SECONDS:
            return True
        touched = max(file.version.changed_ns, file.version.modified_ns) / 1e9
        return time.time() - touched > WRITER_PAUSE_SECONDS and not is_remote(file.version.path)


def _cache_key(coded: Coded) -> tuple[bytes, int]:
    return coded.file_hash, coded.payload.picture_id


def _outcome(name: str, answer: Answer, notes: tuple[str, ...] = ()) -> Outcome:
    whole = Fate.UP_TO_DATE if answer.had_it else Fate.STORED
    return Outcome(name, whole if answer.holding == Holding.WHOLE else Fate.PREVIEW, notes)
