"""Fetching a tree of pictures: a preview of each first, then the detail, several transfers at a time."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from ...common.errors import NoAnswer, NotFoundError, NothingToShowError, StillwireError, one_picture
from ...common.pictures import image_in
from ...common.pictures.picture import Rendered
from ...common.references.sketch import Sketch
from ...common.references.turns import Turns
from ...common.schemes.layered_stream import pixel_bytes
from ...common.spec import LOOKS, Spec
from ...common.system.runtime import cancel, to_thread_to_the_end
from ...common.wire.overlap import MOST_AT_ONCE, PREVIEW_BYTES, has_room
from ...common.wire.stream import PartialStream
from ..storage.output_folder import OutputFolder
from .client import Client
from .fetch import Observer
from .mirror_record import Mirrored, MirrorRecord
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
    return (name[0] == pattern[0] or fnmatchcase(name[0], pattern[0])) and matches(pattern[1:], name[1:])


def _sketch_at(path: Path) -> Sketch | None:
    with suppress(StillwireError):
        return Sketch.of(image_in.load(path, Spec()).image)
    return None


class Mirror:
    def __init__(self, client: Client, output: OutputFolder, stop: asyncio.Event) -> None:
        self.pictures: list[Mirrored] = []
        self.silence: StillwireError | None = None  # why it gave up, if it did
        self.on_saved: Callable[[Mirrored], None] = lambda picture: None
        self.on_finished: Callable[[Mirrored], None] = lambda picture: None
        self._client, self._stop = client, stop
        self._record = MirrorRecord(output, str(client.endpoint), client.options)
        self._on_the_link: dict[Mirrored, int] = {}
        self._wake, self._turns = asyncio.Event(), Turns()

    async def plan(self, target: str) -> None:
        """`target` is a folder, or a pattern."""
        parts = target.split("/")
        fixed = len(parts) - 1 if not parts[-1] else next(at for at, part in enumerate(parts) if is_pattern(part))
        pattern = parts[fixed:] if parts[-1] else ["**"]
        for entry in await self._client.list("/".join(parts[:fixed]), exact=True):
            if matches(pattern, inner := entry.name.split("/")[fixed:]):
                self.pictures.append(Mirrored(entry, "/".join(inner)))
        if not self.pictures and parts[-1]:
            raise NotFoundError(f"no picture matches '{target}'")
        listed = {picture.local_name for picture in self.pictures}
        self._record.has_left = lambda name: name not in listed and matches(pattern, name.split("/"))
        self._client.spellings += await to_thread_to_the_end(self._record.compare, self.pictures)

    async def run(self) -> None:
        """A preview also tells which picture a file holds, so it comes first where a copy may be here already."""
        options = self._client.options
        if comes_in_order(options.spec) or options.transport.mode == "tcp":
            wanted = [picture for picture in self.pictures if not picture.complete]
            unseen = [each for each in wanted if each.is_familiar or (len(wanted) > 1 and not each.path)]
            await self._fetch_all(unseen, preview=True)
        await self._fetch_all([each for each in self.pictures if not each.complete and not each.error], preview=False)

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
                picture.length, picture.pixel_bytes = stream.length, pixel_bytes(stream)
            route = self._client.route
            if isinstance(cut, NoAnswer) and time.monotonic() - (route.heard_at or 0) > route.rtt + SAVE_SECONDS:
                self.silence = cut
            self._on_the_link.pop(picture, None)
            self._wake.set()

        async def on_the_way(rendered: Rendered) -> None:
            if picture in self._on_the_link and not rendered.complete:
                await self._keep(picture, rendered, False)

        observer = Observer(on_picture=on_the_way, stop=self._stop, on_received=on_received, interval=SAVE_SECONDS)
        try:
            picture.result = result = await self._in_its_turn(picture, observer, manner)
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

    async def _in_its_turn(self, picture: Mirrored, observer: Observer, manner: Manner) -> Result:
        client, name, turns = self._client, picture.entry.name, self._turns
        if manner.preview or not client.options.uses_references:
            result = await client.fetch(name, observer, manner)
            if client.options.uses_references and result._rendered.tune == LOOKS:
                turns.meet(picture, await asyncio.to_thread(Sketch.of, result.image))
            return result
        if picture.path and not picture.length and (sketch := await asyncio.to_thread(_sketch_at, picture.path)):
            turns.meet(picture, sketch)  # its preview came in an earlier run
        sketch, is_loner = turns.take(picture)
        if is_loner and sketch and not await asyncio.to_thread(client.references.has_kin, sketch):
            return await client.fetch(name, observer, manner)
        async with turns.turn(sketch):
            if self._is_over:
                raise NothingToShowError("stopped")
            return await client.fetch(name, observer, manner, None, partial(client.references.for_detail, name, sketch))

    async def _keep(self, picture: Mirrored, rendered: Rendered, restored: bool) -> None:
        with one_picture():
            await to_thread_to_the_end(self._record.keep, picture, rendered, restored)
        self.on_saved(picture)
