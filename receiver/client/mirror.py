"""Fetching a tree of pictures: a preview of each first, then the detail, several transfers at a time."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from ...common.errors import NotFoundError, NothingToShowError, StillwireError, one_picture
from ...common.pictures.picture import Rendered
from ...common.system.runtime import cancel
from ...common.wire.listing import Entry
from ...common.wire.overlap import MOST_AT_ONCE, PREVIEW_BYTES, has_room
from ...common.wire.refusals import NoAnswer
from ...common.wire.stream import PartialStream
from ..storage.output_folder import Held, Kept, Label, OutputFolder, digest, preview_name
from .client import Client
from .fetch import Observer
from .result import Result
from .transports import Manner, Transports, comes_in_order

SAVE_SECONDS = 2.0  # between the saves of a picture on its way
_UNKNOWN_SIZE = 20_000


def is_pattern(name: str) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", name))


def matches(pattern: list[str], name: list[str]) -> bool:
    """Part by part, as in a shell. ** stands for any number of folders."""
    if not pattern or not name:
        return not pattern and not name
    if pattern[0] == "**":
        return len(pattern) == 1 or any(matches(pattern[1:], name[skip:]) for skip in range(len(name)))
    return fnmatchcase(name[0], pattern[0]) and matches(pattern[1:], name[1:])


def _is_copy_of(entry: Entry, path: Path) -> bool:
    """FAT keeps times to 2 s."""
    return path.stat().st_size == entry.size_bytes and 0 <= entry.modified - int(path.stat().st_mtime) <= 1


@dataclass(eq=False)
class Mirrored:
    entry: Entry
    local_name: str
    label: Label
    held: Held | None = None  # of this edition, before this run
    path: Path | None = None
    complete: bool = False
    result: Result | None = None
    kept: Kept | None = None
    error: StillwireError | None = None
    length: int = 0  # of its stream, once that is known


class Mirror:
    def __init__(self, client: Client, output: OutputFolder, stop: asyncio.Event) -> None:
        self.pictures: list[Mirrored] = []
        self.silence: StillwireError | None = None  # why it gave up, if it did
        self.on_saved: Callable[[Mirrored], None] = lambda picture: None
        self.on_finished: Callable[[Mirrored], None] = lambda picture: None
        self._client, self._output, self._stop = client, output, stop
        self._on_the_link: dict[Mirrored, int] = {}
        self._wake = asyncio.Event()

    async def plan(self, target: str) -> None:
        """`target` is a folder, or a pattern."""
        parts = target.split("/")
        fixed = len(parts) - 1 if not parts[-1] else next(at for at, part in enumerate(parts) if is_pattern(part))
        pattern = parts[fixed:] if parts[-1] else ["**"]
        for entry in await self._client.list("/".join(parts[:fixed])):
            if matches(pattern, inner := entry.name.split("/")[fixed:]):
                self.pictures.append(Mirrored(entry, "/".join(inner), self._label(entry)))
        if not self.pictures and parts[-1]:
            raise NotFoundError(f"no picture matches '{target}'")
        await asyncio.to_thread(self._compare)

    async def run(self) -> None:
        options = self._client.options
        has_previews = comes_in_order(options.spec) or options.transport.mode == "tcp"
        if has_previews and sum(not picture.complete for picture in self.pictures) > 1:
            await self._fetch_all([picture for picture in self.pictures if not picture.path], preview=True)
        await self._fetch_all([each for each in self.pictures if not each.complete and not each.error], preview=False)

    def _shown_name(self, picture: Mirrored) -> str:
        return preview_name(picture.local_name) if self._client.options.spec.original else picture.local_name

    def _label(self, entry: Entry) -> Label:
        spec = self._client.options.spec
        coding = spec.scheme, spec.options, spec.bpp, spec.size, spec.lossless, spec.max_side
        fingerprint = digest(str(self._client.endpoint), entry.name, spec.region)
        return Label(fingerprint, f"{entry.size_bytes}@{entry.modified}", digest(*coding)[:12])

    def _compare(self) -> None:
        for picture in self.pictures:
            if self._client.options.spec.original and not self._client.options.fresh:
                picture.path = self._output.find_original(picture.local_name, partial(_is_copy_of, picture.entry))
                if picture.path:
                    picture.complete = True
                    continue
            held = self._output.find(self._shown_name(picture), picture.label.fingerprint)
            if held and held.label.edition == picture.label.edition and not self._client.options.fresh:
                picture.held, picture.path = held, held.path
                picture.complete = held.label == picture.label and bool(held.quality.complete)

    async def _fetch_all(self, pictures: list[Mirrored], preview: bool) -> None:
        waiting, running = deque(pictures), set[asyncio.Task[None]]()
        try:
            while running or (waiting and not self._is_over):
                route = self._client.route
                while waiting and not self._is_over and len(running) < 2 * MOST_AT_ONCE:
                    if not has_room(self._on_the_link.values(), route.rate, route.rtt, route.takes_turns):
                        break
                    picture = waiting.popleft()
                    self._on_the_link[picture] = PREVIEW_BYTES if preview else picture.length or _UNKNOWN_SIZE
                    running.add(task := asyncio.create_task(self._fetch(picture, Manner(preview, len(pictures) > 1))))
                    task.add_done_callback(lambda task: self._wake.set())
                await self._wake.wait()
                self._wake.clear()
                for task in [task for task in running if task.done()]:
                    running.remove(task)
                    task.result()
        finally:
            await cancel(*running)

    @property
    def _is_over(self) -> bool:
        return self._stop.is_set() or bool(self.silence)

    async def _fetch(self, picture: Mirrored, manner: Manner) -> None:
        def on_received(transports: Transports, cut: BaseException | None) -> None:
            """Decoding overlaps the next transfer."""
            if isinstance(stream := transports.received, PartialStream):
                picture.length = stream.length
            route = self._client.route
            if isinstance(cut, NoAnswer) and time.monotonic() - (route.heard_at or 0) > route.rtt + SAVE_SECONDS:
                self.silence = cut
            self._on_the_link.pop(picture, None)
            self._wake.set()

        async def on_the_way(rendered: Rendered) -> None:
            if picture in self._on_the_link:
                await self._keep(picture, rendered, False)

        observer = Observer(on_picture=on_the_way, stop=self._stop, on_received=on_received, interval=SAVE_SECONDS)
        try:
            picture.result = result = await self._client.fetch(picture.entry.name, observer, manner)
            await self._keep(picture, result._rendered, self._client.options.restore and result.complete)
        except NothingToShowError as error:
            picture.error = None if manner.preview or self._is_over else error
        except StillwireError as error:
            picture.error = None if self.silence and isinstance(error, NoAnswer) else error
        finally:
            self._on_the_link.pop(picture, None)
        if picture.error or picture.complete or (picture.result and not manner.preview):
            self.on_finished(picture)
        picture.result = None  # its pixels

    async def _keep(self, picture: Mirrored, rendered: Rendered, restored: bool) -> None:
        if rendered.original:
            keep = partial(
                self._output.keep_original, picture.local_name, picture.label, rendered.original, picture.entry.modified
            )
        else:
            keep = partial(self._output.keep, self._shown_name(picture), picture.label, rendered, restored)
        with one_picture():
            picture.kept = await asyncio.to_thread(keep)
        picture.path, picture.complete = picture.kept.path, rendered.complete
        self.on_saved(picture)
