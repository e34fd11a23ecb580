"""The files that wait to be sent: those named, those in folders, and with `watch` those that arrive."""

import asyncio
import itertools
import os
import time
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...common.errors import ImageError, UnreadableError, UsageError, reason
from ...common.system.runtime import from_any_thread
from .card import Card, WaitingFile, version_at
from .folder import FileVersion, Frame
from .folder_index import FolderIndex, likely_arrival
from .frame_queue import FrameQueue

Waiting = WaitingFile | Frame
RETRY_SECONDS = 0.2  # for a file that is being written


class Backlog:
    """It finds every file. Its user chooses which of them to `add` to the queue."""

    def __init__(
        self,
        sources: Sequence[Path | Frame],
        watch: bool = False,
        newest_first: bool = False,
        frames: FrameQueue | None = None,
    ) -> None:
        self.newest_first, self.frames, self.changed = newest_first, frames, asyncio.Event()
        self.cards = [Card(each) for each in sources if isinstance(each, Path) and each.is_dir()]
        self._named = [each for each in sources if isinstance(each, Frame) or not each.is_dir()]
        self._watches = watch and bool(self.cards)
        if watch and not (self.cards or frames):
            raise UsageError("--watch needs a folder")
        self._serials: dict[FolderIndex, int] = {}
        self._queue: OrderedDict[object, tuple[int, Waiting]] = OrderedDict()
        self._deferred: dict[object, tuple[asyncio.TimerHandle, Waiting]] = {}
        self._orders = itertools.count()

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def watch(self) -> bool:
        """Whether more may come for a long while."""
        frames = self.frames
        return self._watches or bool(
            frames and frames.running and any(c.is_endless or c.is_pipe for c in frames.captures)
        )

    @property
    def exhausted(self) -> bool:
        return not (self._queue or self.expects_more)

    @property
    def expects_more(self) -> bool:
        return bool(self._watches or self._deferred or (self.frames and self.frames.has_more))

    @property
    def place(self) -> str:
        """A folder on the disk that its pictures fill, if there is one."""
        named = (os.path.dirname(os.path.abspath(each)) for each in self._named if isinstance(each, Path))
        return next(iter([*(card.root for card in self.cards), *named]), self.frames.card.root if self.frames else "")

    @property
    def waiting(self) -> list[Waiting]:
        return [each for _, each in (*self._queue.values(), *self._deferred.values())]

    async def open(self, skip_existing: bool) -> list[Waiting]:
        """What is there now, in the order for `add`."""
        if skip_existing and not self._watches:
            raise UsageError("--skip-existing would leave nothing to send: it needs --watch")
        for card in self.cards if self._watches else ():
            self._serials[FolderIndex(card, from_any_thread(self.changed.set))] = 0
        if not self._watches:
            return await self.present()
        return self._with_named(await asyncio.to_thread(lambda: self._walk(self._queues) + self._arrivals()))

    async def present(self) -> list[Waiting]:
        """By a new look at everything."""
        return self._with_named(await asyncio.to_thread(self._walk, [*self._queues, *self.cards]))

    def absent(self) -> list[tuple[WaitingFile, UnreadableError]]:
        """The files that were named and are not there."""
        found = []
        for path in (each for each in self._named if isinstance(each, Path) and not os.path.lexists(each)):
            try:
                path.stat()
            except OSError as error:
                file = WaitingFile(str(path), FileVersion(path.name, str(path), 0, 0, 0, 0))
                found.append((file, UnreadableError(f"cannot read {path}: {reason(error)}")))
        return found

    def no_pictures(self) -> ImageError:
        return ImageError(f"there are no pictures in {self.cards[0].root}")

    async def arrivals(self) -> list[WaitingFile]:
        """The files that may have changed since the last call."""
        if not self.changed.is_set():
            return []
        self.changed.clear()
        has_news = any(index.has_news(serial) for index, serial in self._serials.items())
        arrived = await asyncio.to_thread(self._arrivals) if has_news else []
        return arrived + self.frames.take_arrivals() if self.frames else arrived

    def add(self, found: Iterable[Waiting]) -> None:
        for waiting in found:
            if deferred := self._deferred.pop(key := key_of(waiting), None):
                deferred[0].cancel()
            if (queued := self._queue.get(key)) is None or queued[1] != waiting:
                self._queue.pop(key, None)
                self._queue[key] = self.next_order(), waiting

    def next_order(self) -> int:
        return next(self._orders)

    def take(self) -> tuple[int, Waiting] | None:
        """With its place in line."""
        if not self._queue:
            return None
        order, waiting = self._queue.popitem(last=self.newest_first)[1]
        return order, waiting.as_it_is_now() if isinstance(waiting, WaitingFile) else waiting

    def put_back(self, waiting: Waiting, seconds: float = RETRY_SECONDS) -> None:
        def again() -> None:
            del self._deferred[key]
            if isinstance(waiting, Frame) or waiting.is_file or not self.look_again(waiting):
                self.add([waiting])
            self.changed.set()

        if (key := key_of(waiting)) not in self._queue and key not in self._deferred:
            self._deferred[key] = asyncio.get_running_loop().call_later(seconds, again), waiting

    def look_again(self, file: WaitingFile) -> bool:
        """Whether it is watched. Then it arrives again, if it is there or when it is back."""
        indexes = [index for index in self._serials if index.tree.root == file.source]
        for index in indexes:
            index.look_again(file.name)
        return bool(indexes)

    def is_listed(self, key: object) -> bool:
        """As far as watching has shown."""
        indexes = {index.tree.root: index for index in self._serials}
        return not isinstance(key, tuple) or key[0] not in indexes or key[1] in indexes[key[0]]

    async def aclose(self) -> None:
        for timer, _ in self._deferred.values():
            timer.cancel()
        for index in self._serials:
            await asyncio.to_thread(index.close)
        if self.frames:
            await asyncio.to_thread(self.frames.close)

    @property
    def _queues(self) -> list[Card]:
        return [self.frames.card] if self.frames and os.path.isdir(self.frames.card.root) else []

    def _with_named(self, present: list[WaitingFile]) -> list[Waiting]:
        waiting: list[Waiting] = [*filter(None, map(_look_up, self._named)), *present]
        if self.newest_first:
            waiting.sort(key=lambda each: arrival_of(each) if isinstance(each, WaitingFile) else ())
        return waiting

    def _walk(self, cards: list[Card]) -> list[WaitingFile]:
        return sorted((WaitingFile(card.root, each) for card in cards for each in card.walk("")), key=arrival_of)

    def _arrivals(self) -> list[WaitingFile]:
        found = []
        for index, serial in self._serials.items():
            for arrived in reversed(index.since(serial)):
                self._serials[index] = arrived.serial
                found.append(WaitingFile(index.tree.root, arrived.version))
        return found


def _look_up(named: Path | Frame) -> Waiting | None:
    if isinstance(named, Frame):
        return named
    version = version_at(named.name, path := os.path.abspath(named))
    return version and WaitingFile(path, version)


def key_of(waiting: Waiting) -> object:
    return waiting if isinstance(waiting, Frame) else waiting.key


def arrival_of(file: WaitingFile) -> tuple[object, ...]:
    return likely_arrival(file.version, time.time_ns())
