"""Pushing a backlog to an inbox: a preview of every picture first, then the detail.

Invariant: every file that was found is in the backlog, in `_items`, following one of those, or in the tally.
"""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...common.binary import text_bytes
from ...common.errors import ImageError, NotFoundError, StillwireError, TransferError, UsageError
from ...common.references.store import ReferenceStore
from ...common.system.runtime import cancel, to_thread_to_the_end
from ...common.wire.offer import Purpose, origin_of
from ..sources.backlog import RETRY_SECONDS, Backlog, Waiting, key_of
from ..sources.capture import Capture
from ..sources.card import WaitingFile
from ..sources.folder import Frame
from ..sources.jobs import Pool, StillBeingWritten, shared_pool
from ..sources.outcomes import Fate, Outcome, failure, left_out
from .chores import Chores
from .cleaner import Cleaner, Cleaning
from .coding import code
from .courier import Courier, Item, SameContent
from .dialogue import Dialogue, NoInbox, NotNow
from .heartbeat import Heartbeat
from .in_flight import InFlight
from .ledger import Ledger
from .meter import BudgetMeter
from .offers import Offers
from .order import PushOrder
from .record import Record
from .requests import Requests
from .selection import Selection
from .shared_references import SharedReferences
from .skipping import Skipping
from .survey import Survey
from .tally import DELIVERED, Tally, identities
from .thrift import CALL_BYTES, Thrift

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 900.0
_WRITER_PATIENCE, _SLOW_WRITER_SECONDS, _SLOW_RETRY = 30.0, 15.0, 1.0
_RENAME_SECONDS = 1.0  # for a file that has gone to show up under another name
_MOST_TOLD, _MOST_AT_HAND = 20, 1000
_LASTING = (Fate.EMPTY, Fate.DAMAGED, Fate.UNSUPPORTED)  # until the file changes
_TOLD = (*_LASTING, Fate.UNREADABLE, Fate.FAILED)


class Upkeep(NamedTuple):
    record: Path | None
    ledger: Path | None
    selection: Selection
    cleaning: Cleaning
    meter: BudgetMeter | None
    release: str


class Upload:
    """Call `conclude` after `run`, however that ended."""

    _courier: Courier
    _chores: Chores

    def __init__(self, backlog: Backlog, offers: Offers, order: PushOrder, upkeep: Upkeep) -> None:
        self.on_message: Callable[[str], None] = lambda text: None
        self.tally, self.has_listed, self.runs_on = Tally(backlog.is_listed), False, backlog.watch
        self.is_held_back, self.previewed = False, 0  # by the budget; and how many of the unfinished have a preview
        self._backlog, self._offers, self._order, self._upkeep = backlog, offers, order, upkeep
        self._record = Record(upkeep.record, order, str(offers.to), self._on_record_trouble)
        self._skipping = Skipping(self._record, (card.root for card in backlog.cards))
        self._survey = Survey(self._record, order, self._skipping, upkeep.selection)
        self._dialogue, self._thrift = Dialogue(offers, order, self._record), Thrift(upkeep.meter, order, backlog.watch)
        self._sources = (
            {capture: Frame(capture.label, b"") for capture in backlog.frames.captures} if backlog.frames else {}
        )
        self._flight = InFlight(offers, self._thrift, order.spec.size)
        self._items: dict[object, Item] = {}
        self._details: list[tuple[int, int, Item]] = []  # a heap
        self._overtaken: deque[Item] = deque()  # their files have been rewritten, so their detail goes first
        self._errands: set[asyncio.Task[None]] = set()
        self._talks: set[asyncio.Task[None]] = set()  # errands that use the link
        self._presumed: dict[object, tuple[Waiting, Outcome]] = {}  # until the inbox has answered a greeting
        self._vanished: dict[object, Item] = {}
        self._tries: dict[object, int] = {}
        self._unfinished_since: dict[object, float] = {}
        self._wake, self._said, self._told = backlog.changed, set[str](), 0
        self._has_greeted = self._is_greeting = self._are_presumed_unsure = False
        self._held_on: int | None = None

    @property
    def unfinished(self) -> int:
        return len(self._backlog) + len(self._items)

    @property
    def bytes_counted(self) -> int:
        return self._offers.meter.counted

    async def run(self, skip_existing: bool = False) -> None:
        self._offers.on_message = self._dialogue.on_message = self.on_message
        self._offers.on_progress, self._survey.skips = self._start_more, skip_existing
        with shared_pool(code.__module__) as pool:
            self._equip(pool)
            self._start_errand(self._offers.run())
            offering = next(iter(self._errands))
            try:
                await self._begin()
                while await self._step() or self._errands != {offering}:
                    await self._wake.wait()
            finally:
                self._offers.on_progress = lambda: None
                await cancel(*self._flight.tasks, *self._errands, *self._talks)
                await self._chores.aclose()
                await self._backlog.aclose()

    def _equip(self, pool: Pool) -> None:
        backlog, dialogue, order = self._backlog, self._dialogue, self._order
        record, upkeep = self._record, self._upkeep
        owner = origin_of(text_bytes(f"{order.camera} {self._offers.to}")).hex()
        store = ReferenceStore(upkeep.record and upkeep.record.parent / "references" / owner)
        references = SharedReferences(store if order.uses_references else None, dialogue)
        self._courier = Courier(dialogue, self._survey, record, order, pool, references)
        self._courier.preview_limit = self._thrift.most_preview_bytes
        self._offers.silence.least_outage_pause = self._thrift.seconds_between_pings
        cleaner = Cleaner(upkeep.cleaning, backlog.frames.card.root if backlog.frames else "", record, self._survey)
        requests = Requests(dialogue, record, order, pool, references)
        heartbeat = Heartbeat(dialogue, self._thrift, self._counts, backlog.place, upkeep.release)
        cleaner.on_deleted, cleaner.on_message, requests.on_message = self.tally.forget, self._say_once, self.on_message
        self._chores = Chores(dialogue, self._offers, self._thrift, heartbeat, requests, cleaner, self._wake)

    async def conclude(self) -> list[Outcome]:
        """Names what still waits. Returns all that is missing."""
        waiting = [*self._backlog.waiting, *(item.waiting for item in self._items.values())]
        waiting += [each for item in self._items.values() for each in item.followers.values()]
        if self.has_listed and (self._backlog.watch or self._vanished):
            present = await self._backlog.present()
            await self._name_the_vanished(present)
            self.tally.drop_solved(present)
            if self._backlog.watch:  # some may have come too lately to be noticed
                files = identities(present)
                waiting = [each for each in waiting if not identities([each]) & files]
                waiting += [
                    each.waiting for each in await asyncio.to_thread(self._survey.sort, present) if not each.outcome
                ]
        for each in waiting:
            if key_of(each) not in self.tally.missing:
                self.tally.note(each, Outcome(each.name, Fate.WAITING, (), TransferError("it is not yet stored")))
        await asyncio.to_thread(self._record.database.close)
        if self._upkeep.meter:
            await asyncio.to_thread(self._upkeep.meter.close)
        return [outcome for _, outcome in self.tally.missing.values()]

    async def _begin(self) -> None:
        backlog, present = self._backlog, await self._backlog.open(self._survey.skips)
        self._survey.ledger = await asyncio.to_thread(Ledger, self._upkeep.ledger)
        await to_thread_to_the_end(self._record.presume)
        if meter := self._upkeep.meter:
            meter.on_empty = self._wake.set
            await to_thread_to_the_end(meter.begin_run)
        if backlog.frames:
            backlog.frames.on_trouble = self._on_source_trouble
            backlog.frames.start(self._wake.set)
        if backlog.watch and backlog.cards:
            await to_thread_to_the_end(self._survey.begin_watch, present)
        for file, error in backlog.absent():
            self.tally.note(file, failure(file.name, error))
        await self._admit(present)
        self.has_listed = True
        may_be_empty = self._chores.cleaner.is_active or any(self._upkeep.selection)
        if backlog.exhausted and not (self._items or self._presumed or self.tally.missing or may_be_empty):
            raise backlog.no_pictures()

    async def _step(self) -> bool:
        """Whether there is more to do."""
        if arrived := await self._backlog.arrivals():
            await self._admit(arrived)
        self._offers.is_patient = self._backlog.watch
        await self._keep_to_budget()
        for task in [task for task in (*self._flight.tasks, *self._errands, *self._talks) if task.done()]:
            self._flight.tasks.pop(task, None)
            self._errands.discard(task)
            self._talks.discard(task)
            task.result()
        dialogue = self._dialogue
        while dialogue.has_less and not (self._is_greeting or dialogue.has_more_to_say):
            dialogue.has_less, self._presumed = False, {}
            await self._admit(await self._backlog.present())
        is_needed = not self._has_greeted and (self._presumed or self._survey.skips)
        if not self._is_greeting and (is_needed or dialogue.has_more_to_say):
            if self._thrift.allows(CALL_BYTES, False):
                self._is_greeting = True
                self._start_errand(self._greet(), self._talks)
            elif not self._backlog.watch:  # then the record must serve
                self._has_greeted, self._are_presumed_unsure = True, True
        if self._has_greeted and not self._is_greeting:
            presumed, self._presumed = self._presumed, {}
            for each in presumed.values():
                self._note(*each)
        self._start_more()
        is_busy = bool(self._flight.tasks or self._talks)
        self._note_hold(bool(self.unfinished) and not is_busy and bool(self._upkeep.meter))
        has_pictures = is_busy or bool(self._presumed) or (bool(self.unfinished) and not self.is_held_back)
        may_talk = not is_busy and (self._backlog.watch or not self._backlog.expects_more)
        has_chores = self._chores.step(
            self._backlog.watch, may_talk, has_unseen=bool(self._backlog) or self._flight.is_previewing
        )
        return has_pictures or has_chores or self._backlog.expects_more

    async def _keep_to_budget(self) -> None:
        """What can no longer be paid for is stopped, and waits its turn again."""
        halted = self._flight.unaffordable()
        talks = set(self._talks) if self._thrift.must_stop(False) else set()
        await cancel(*halted, *talks)
        await self._chores.keep_to_budget()
        for task in (task for task in talks if task.cancelled()):
            self._talks.discard(task)
            self._is_greeting = False
        for task, item in halted.items():
            if task.cancelled():
                del self._flight.tasks[task]
                item.is_running = False
                if item.has_preview:
                    self._queue_detail(item)
                else:
                    self._finish(item)
                    self._backlog.add([item.waiting])

    def _note_hold(self, is_held_back: bool) -> None:
        self.is_held_back, meter = is_held_back, self._upkeep.meter
        if meter and meter.trouble:
            self._say_once(f"{meter.trouble}; nothing is sent while the budget cannot be counted")
        elif meter and is_held_back and self._backlog.watch and self._held_on != meter.allowance.day:
            self._held_on = meter.allowance.day
            self.on_message(f"the budget of {meter.budget} holds back {self.unfinished} pictures; they go as it allows")

    def _counts(self) -> tuple[int, int]:
        """The pictures that wait, besides those whose detail is on its way, and those that have failed."""
        return max(0, self.unfinished - self._flight.details), len(self.tally.missing)

    def _note(self, waiting: Waiting, outcome: Outcome) -> None:
        self.tally.note(waiting, outcome)
        if outcome.fate in DELIVERED and isinstance(waiting, WaitingFile) and not self._are_presumed_unsure:
            self._chores.cleaner.note(waiting)

    def _on_source_trouble(self, capture: Capture, error: StillwireError | None) -> None:
        if error:
            self.tally.note(self._sources[capture], Outcome(capture.label, Fate.UNREADABLE, (), error))
        elif self._sources[capture] in self.tally.missing:
            self.tally.forget(self._sources[capture])
            self.on_message(f"{capture.label} gives frames again")

    async def _admit(self, found: Sequence[Waiting]) -> None:
        before = self.unfinished
        for waiting, outcome, is_seen in await to_thread_to_the_end(self._survey.sort, found):
            if item := self._items.get(key := key_of(waiting)):
                self._follow(item, waiting)
            elif outcome and outcome.fate == Fate.UP_TO_DATE and not self._has_greeted:
                self._presumed[key] = waiting, outcome
                if self._record.is_of_this_address and isinstance(waiting, WaitingFile):
                    self._chores.cleaner.note(waiting, is_confirmed=False)  # an outage must not fill the card
            elif outcome:
                self._note(waiting, outcome)
            elif is_seen:
                self.previewed += 1
                self._queue_detail(
                    self._items.setdefault(key, Item(waiting, self._backlog.next_order(), has_preview=True))
                )
            else:
                self._backlog.add([waiting])
        if self.unfinished > before:
            self._offers.try_soon()

    async def _greet(self) -> None:
        skipping, survey = self._skipping, self._survey
        answer = await self._dialogue.greet(skipping.sources, skipping.baseline * survey.skips)
        if survey.skips and not skipping.is_confirmed and self._dialogue.answers_questions:
            if answer.baseline == skipping.baseline:
                await to_thread_to_the_end(skipping.confirm)
            else:
                found = await to_thread_to_the_end(
                    survey.restore_baseline, answer.baseline, await self._backlog.present()
                )
                skipped = (
                    "only what the first one did" if found else "nothing, since the first one's files have changed"
                )
                self.on_message(f"the inbox knows of an earlier run, so --skip-existing leaves out {skipped}")
                self._dialogue.has_less = True
        self._has_greeted, self._is_greeting = True, False

    def _start_more(self) -> None:
        flight = self._flight
        if self._thrift.must_stop(True) and flight.unaffordable():
            self._wake.set()
        self._chores.on_progress()
        while self._overtaken and flight.admits(self._overtaken[0]):
            self._start(self._overtaken.popleft(), preview=False)
        while self._backlog and flight.admits(None) and (taken := self._backlog.take()):
            if item := self._items.get(key := key_of(taken[1])):
                self._follow(item, taken[1])
            else:
                self._items[key] = item = Item(taken[1], taken[0])
                self._start(
                    item, preview=self.unfinished > 1 or not self._thrift.allows_whole(flight.cost(item, False))
                )
        if not self._backlog and not flight.is_previewing and not self._chores.comes_first:
            while self._details and flight.admits(self._details[0][-1]):
                self._start(heapq.heappop(self._details)[-1], preview=False)

    def _start(self, item: Item, preview: bool) -> None:
        if not item.is_running and self._items.get(key_of(item.waiting)) is item:  # it may be in both queues
            item.is_running, task = True, asyncio.create_task(self._push(item, preview))
            self._flight.tasks[task] = item, preview
            task.add_done_callback(lambda task: self._wake.set())

    def _start_errand(self, work: Coroutine[Any, Any, None], among: set[asyncio.Task[None]] | None = None) -> None:
        (self._errands if among is None else among).add(task := asyncio.create_task(work))
        task.add_done_callback(lambda task: self._wake.set())

    def _queue_detail(self, item: Item) -> None:
        """In the order of arrival, whichever preview was first."""
        heapq.heappush(self._details, (-item.order if self._backlog.newest_first else item.order, id(item), item))
        if key_of(item.waiting) in item.followers:
            self._overtaken.append(item)

    def _follow(self, item: Item, waiting: Waiting) -> None:
        """One state of a file is finished before the next begins, or a snapshot would never get past its previews."""
        earlier = item.followers.get(key := key_of(waiting))
        if waiting == item.waiting and not item.origin:
            return
        if earlier and item.coded and len(identities([item.waiting, earlier, waiting])) == 3:
            self._say_once(
                f"{waiting.name} is rewritten faster than it can be sent, so some of its states are left out"
            )
        item.followers[key] = waiting
        if not earlier and waiting != item.waiting and not item.is_running:
            self._overtaken.append(item)

    async def _push(self, item: Item, preview: bool) -> None:
        waiting, key = item.waiting, key_of(item.waiting)
        had_preview = item.has_preview
        try:
            outcome = await self._courier.deliver(item, preview)
        except StillBeingWritten:
            return self._wait_for_writer(item)
        except SameContent as same:
            self._finish(item)
            same.leader.followers[key] = waiting
            return None
        except NoInbox:
            raise
        except NotFoundError:
            return self._miss(item)
        except StillwireError as error:
            return await self._set_aside(item, error)
        self._tries.pop(key, None)
        self._unfinished_since.pop(key, None)
        self._flight.last_length = item.length or self._flight.last_length
        self.previewed += item.has_preview - had_preview
        if self._upkeep.meter and not had_preview:
            self._upkeep.meter.note_preview(self._flight.cost(item, True))
        if outcome.fate == Fate.PREVIEW:
            item.is_running = False
            if len(self._details) > _MOST_AT_HAND:
                self._courier.put_away(item)
            self._queue_detail(item)
        else:
            self._finish(item)
        if item.is_presumed and not self._has_greeted:
            self._presumed[key] = waiting, outcome
        else:
            self._note(waiting, outcome)
        return None

    def _finish(self, item: Item) -> None:
        del self._items[key_of(item.waiting)]
        self.previewed -= item.has_preview
        self._courier.release(item)
        self._backlog.add(item.followers.values())

    def _wait_for_writer(self, item: Item) -> None:
        self._finish(item)
        waiting, now = item.waiting, time.monotonic()
        waited = now - self._unfinished_since.setdefault(key_of(waiting), now)
        if (
            item.coded
            and isinstance(waiting, WaitingFile)
            and identities([waiting]) != identities([waiting.as_it_is_now()])
        ):
            self.on_message(f"{waiting.name} was rewritten when only its preview had been sent")
        if waited > max(_WRITER_PATIENCE, self._order.timeout or 0):
            self.tally.note(waiting, Outcome(waiting.name, Fate.WAITING, (), ImageError("it is still being written")))
            if not self._backlog.watch:
                return
        self._backlog.put_back(waiting, _SLOW_RETRY if waited > _SLOW_WRITER_SECONDS else RETRY_SECONDS)

    def _miss(self, item: Item) -> None:
        """Its card may be out for a while, or its folder renamed."""
        self._finish(item)
        self._unfinished_since.pop(key_of(item.waiting), None)
        if not self._vanished:
            self._start_errand(self._name_the_vanished())
        self._vanished[key_of(item.waiting)] = item
        if isinstance(item.waiting, WaitingFile):
            self._backlog.look_again(item.waiting)

    async def _name_the_vanished(self, present: list[Waiting] | None = None) -> None:
        if present is None:
            await asyncio.sleep(_RENAME_SECONDS)
            present = await self._backlog.present()
        vanished, self._vanished, files = self._vanished, {}, identities(present)
        for item in vanished.values():
            if not identities([item.waiting]) <= files:
                error = NotFoundError("it was removed before it could be sent")
                self.tally.note(item.waiting, failure(item.waiting.name, error))
        if vanished and not self._backlog.watch:  # nothing else would notice their new names
            wanted = identities([item.waiting for item in vanished.values()])
            await self._admit([each for each in present if identities([each]) & wanted])

    async def _set_aside(self, item: Item, error: StillwireError) -> None:
        """Without `watch`, what may only be a passing fault gets one more try."""
        waiting, key, outcome = item.waiting, key_of(item.waiting), failure(item.waiting.name, error)
        if isinstance(waiting, WaitingFile):  # it may have been empty when it was first seen
            harmless = await asyncio.to_thread(left_out, waiting, self._order.spec.original)
            outcome = harmless or outcome
        self._finish(item)
        self._unfinished_since.pop(key, None)
        tries = self._tries[key] = self._tries.get(key, 0) + 1
        may_pass = bool(outcome.error) and outcome.fate not in _LASTING and not isinstance(error, UsageError)
        if may_pass and (self._backlog.watch or (tries == 1 and isinstance(error, NotNow))):
            self._backlog.put_back(waiting, min(_FIRST_RETRY * 2 ** min(tries - 1, 20), _LONGEST_RETRY))
        else:
            del self._tries[key]
        may_tell = self._thrift.allows(CALL_BYTES * (1 + len(self._talks)), False)
        if (
            self.tally.note(waiting, outcome)
            and outcome.fate in _TOLD
            and isinstance(waiting, WaitingFile)
            and may_tell
        ):
            self._start_errand(self._tell(waiting, outcome), self._talks)

    async def _tell(self, file: WaitingFile, outcome: Outcome) -> None:
        """So that the base knows too. Each is told once, and few in one run, since every byte is paid for."""
        origin = origin_of(ascii((file.name, file.version.size, file.version.modified_ns, outcome.fate.value)).encode())
        if not await asyncio.to_thread(self._record.delivery, origin) and self._told < _MOST_TOLD:
            self._told += 1
            if self._dialogue.answers_questions:
                await self._dialogue.ask(origin, file.name, Purpose[outcome.fate.name])

    def _on_record_trouble(self, trouble: str) -> None:
        self.on_message(f"{trouble}; the inbox will be asked what it has")

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.on_message(text)
