"""The pictures that wait to be pushed: those named, those in folders, and with `watch` those that arrive."""

import asyncio
import itertools
import os
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...common.errors import ImageError, StillwireError, UsageError, reason
from ...common.system.runtime import from_any_thread
from .folder import FileVersion, Frame, PictureFolder
from .folder_index import FolderIndex, likely_arrival

_RETRY_SECONDS = 0.2
_FORGET_ABOVE = 1024


class WaitingFile(NamedTuple):
    root: str
    version: FileVersion

    @property
    def name(self) -> str:
        return self.version.name

    def as_it_is_now(self) -> "WaitingFile":
        with suppress(OSError):
            name, path, *_ = self.version
            return WaitingFile(self.root, FileVersion.of(name, path, os.stat(os.path.join(self.root, path))))
        return self


Waiting = WaitingFile | Frame


class Backlog:
    """Hands out each state of each file once."""

    def __init__(
        self,
        sources: Sequence[Path | Frame],
        watch: bool = False,
        newest_first: bool = False,
        unsupported_too: bool = False,
    ) -> None:
        self._unsupported_too = unsupported_too
        self.watch, self.newest_first = watch, newest_first
        self.changed = asyncio.Event()
        self.on_failure: Callable[[StillwireError], None] = lambda error: None
        self._picture_folders = [PictureFolder(each) for each in sources if isinstance(each, Path) and each.is_dir()]
        self._named = [each for each in sources if isinstance(each, Frame) or not each.is_dir()]
        if watch and not self._picture_folders:
            raise UsageError("--watch needs a folder")
        self._serials: dict[FolderIndex, int] = {}
        self._queue: OrderedDict[object, tuple[int, Waiting]] = OrderedDict()
        self.taken_order, self._orders = 0, itertools.count()  # the place in line of the one taken last
        self._taken: dict[object, WaitingFile] = {}
        self._deferred, self._forget_at = 0, _FORGET_ABOVE

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def exhausted(self) -> bool:
        return not (self.watch or self._queue or self._deferred)

    async def open(
        self, skip_existing: bool, choose: Callable[[list[WaitingFile]], list[WaitingFile]] | None = None
    ) -> None:
        """`choose` says, in a thread, which to skip of the files that the folders hold now."""
        if skip_existing and not self.watch:
            raise UsageError("--skip-existing would leave nothing to send: it needs --watch")
        for picture_folder in self._picture_folders if self.watch else ():
            self._serials[FolderIndex(picture_folder, from_any_thread(self.changed.set))] = 0
        present = await asyncio.to_thread(self._arrivals if self.watch else self._present)
        if not (present or self._named or self.watch):
            raise ImageError(f"there are no pictures in {self._picture_folders[0].root}")
        skipped = await asyncio.to_thread(choose, present) if choose else present * skip_existing
        self._taken = {_key(each): each for each in skipped}
        waiting: list[Waiting] = [*filter(None, map(self._look_up, self._named)), *present]
        if self.newest_first:
            waiting.sort(key=lambda each: _arrival(each) if isinstance(each, WaitingFile) else ())
        self._add(waiting)

    async def refresh(self) -> bool:
        """Whether any have arrived."""
        if not self.changed.is_set():
            return False
        self.changed.clear()
        self._add(arrived := await asyncio.to_thread(self._arrivals) if self.watch else [])
        return bool(arrived)

    def take(self) -> Waiting | None:
        while self._queue:
            key, (self.taken_order, waiting) = self._queue.popitem(last=self.newest_first)
            if isinstance(waiting, Frame):
                return waiting
            if self._is_new(waiting := waiting.as_it_is_now()):
                self._taken[key] = waiting
                self._forget_what_has_gone()
                return waiting
        return None

    async def next(self) -> Waiting | None:
        """None once there will be no more."""
        while True:
            await self.refresh()
            if (waiting := self.take()) or self.exhausted:
                return waiting
            await self.changed.wait()

    def put_back(self, waiting: Waiting) -> None:
        """It is still being written."""

        def again() -> None:
            self._deferred -= 1
            self._add([waiting])
            self.changed.set()

        self._taken.pop(_key(waiting), None)
        self._deferred += 1
        asyncio.get_running_loop().call_later(_RETRY_SECONDS, again)

    async def aclose(self) -> None:
        for index in self._serials:
            await asyncio.to_thread(index.close)

    def _add(self, found: Sequence[Waiting]) -> None:
        for waiting in found:
            if isinstance(waiting, Frame) or self._is_new(waiting):
                self._queue.pop(_key(waiting), None)
                self._queue[_key(waiting)] = next(self._orders), waiting

    def _is_new(self, waiting: WaitingFile) -> bool:
        known = self._taken.get(_key(waiting))
        return not known or not known.version.holds_same(waiting.version)

    def _forget_what_has_gone(self) -> None:
        if self.watch and len(self._taken) > self._forget_at:
            indexes = {index.picture_folder.root: index for index in self._serials}
            self._taken = {key: each for key, each in self._taken.items() if each.name in indexes.get(each.root, ())}
            self._forget_at = 2 * len(self._taken) + _FORGET_ABOVE

    def _look_up(self, named: Path | Frame) -> Waiting | None:
        if isinstance(named, Frame):
            return named
        real = Path(os.path.realpath(named))
        try:
            return WaitingFile(str(real.parent), FileVersion.of(named.name, real.name, real.stat()))
        except OSError as error:
            self.on_failure(ImageError(f"cannot read {named}: {reason(error)}"))
            return None

    def _present(self) -> list[WaitingFile]:
        found = (
            WaitingFile(each.root, version)
            for each in self._picture_folders
            for version in each.pictures("", self._unsupported_too)
        )
        return sorted((each for each in found if not each.version.is_temporary), key=_arrival)

    def _arrivals(self) -> list[WaitingFile]:
        found = []
        for index, serial in self._serials.items():
            for arrived in reversed(index.since(serial)):
                self._serials[index] = arrived.serial
                if not arrived.version.is_temporary and index.picture_folder.is_picture(
                    arrived.version, self._unsupported_too
                ):
                    found.append(WaitingFile(index.picture_folder.root, arrived.version))
        return found


def _key(waiting: Waiting) -> object:
    return waiting if isinstance(waiting, Frame) else (waiting.root, waiting.name)


def _arrival(waiting: WaitingFile) -> tuple[object, ...]:
    return likely_arrival(waiting.version, time.time_ns())
