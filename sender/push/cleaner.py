"""Deleting delivered files. Each is hashed again first, so nothing goes that the inbox does not have."""

import asyncio
import heapq
import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ...common.errors import StillwireError, reason
from ...common.system.runtime import to_thread_to_the_end
from ..sources.backlog import arrival_of
from ..sources.card import WaitingFile
from ..sources.jobs import StillBeingWritten, hash_of, opened_version
from .record import Record
from .survey import Survey

QUEUE_KEPT_BYTES = 200_000_000  # of delivered frames, for requests; and the least to leave free beside them


class Cleaning(NamedTuple):
    delete_delivered: bool = False
    keep_free: int = 0


class Cleaner:
    """`queue` is the root of the frames that were captured here, of which only the newest delivered ones stay."""

    def __init__(self, cleaning: Cleaning, queue: str, record: Record, survey: Survey) -> None:
        self.is_wanted: Callable[[bytes], bool] = lambda origin: False  # by a request
        self.on_deleted: Callable[[WaitingFile], None] = lambda file: None
        self.on_message: Callable[[str], None] = lambda text: None
        self.has_news = False
        self._cleaning, self._queue, self._record, self._survey = cleaning, queue, record, survey
        self._oldest_first: defaultdict[str, list[tuple[object, WaitingFile]]] = defaultdict(list)
        self._known, self._bytes = set[WaitingFile](), Counter[str]()

    @property
    def is_active(self) -> bool:
        return any(self._cleaning) or bool(self._queue)

    def note(self, file: WaitingFile, is_confirmed: bool = True) -> None:
        """It is delivered: by the inbox's word in this run, or else by the record."""
        is_ours = any(self._cleaning) or file.source == self._queue
        if is_ours and file not in self._known and (is_confirmed or not self._cleaning.delete_delivered):
            self._known.add(file)
            self._bytes[place := self._place(file)] += file.version.size
            heapq.heappush(self._oldest_first[place], (arrival_of(file), file))
            self.has_news = True

    async def clean(self) -> None:
        self.has_news = False
        for place, files in list(self._oldest_first.items()):
            spared = []
            while len(files) > 0 and await asyncio.to_thread(self._is_crowded, place):
                entry = heapq.heappop(files)
                if (origin := await asyncio.to_thread(self._origin_if_delivered, entry[1])) and self.is_wanted(origin):
                    spared.append(entry)
                    continue
                self._known.discard(file := entry[1])
                self._bytes[place] -= file.version.size
                if origin:
                    await self._delete(file, origin)
            for entry in spared:
                heapq.heappush(files, entry)
            if not files and self._cleaning.keep_free and await asyncio.to_thread(self._is_short, place):
                self.on_message(f"{place} is short of space, and holds nothing delivered that could be deleted")

    def _place(self, file: WaitingFile) -> str:
        return os.path.dirname(file.source) if file.source == file.version.path else file.source

    def _is_crowded(self, place: str) -> bool:
        is_long_queue = place == self._queue and self._bytes[place] > QUEUE_KEPT_BYTES
        return self._cleaning.delete_delivered or is_long_queue or self._is_short(place)

    def _is_short(self, place: str) -> bool:
        with suppress(OSError):
            return shutil.disk_usage(place).free < max(
                self._cleaning.keep_free, QUEUE_KEPT_BYTES * (place == self._queue)
            )
        return False

    def _origin_if_delivered(self, file: WaitingFile) -> bytes:
        with suppress(StillwireError, StillBeingWritten):
            with opened_version(*file.resolved()) as opened:
                origin = self._survey.origin(hash_of(opened))
            if (delivery := self._record.delivery(origin)) and delivery.complete:
                return origin
        return b""

    async def _delete(self, file: WaitingFile, origin: bytes) -> None:
        def delete() -> bool:
            if is_same := file.as_it_is_now() == file:
                os.unlink(file.version.path)
                self._record.forget(file.version.path, origin)
            return is_same

        try:
            if await to_thread_to_the_end(delete):
                self.on_deleted(file)
        except FileNotFoundError:
            pass
        except OSError as error:
            self.on_message(f"cannot delete delivered files in {self._place(file)}: {reason(error)}")
