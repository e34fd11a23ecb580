"""Showing how a fetch goes: a bar on the terminal, and the viewer."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from typing import Self

from stillwire.commands.terminal import live_line, say
from stillwire.common.pictures.picture import Rendered
from stillwire.common.system.runtime import cancel
from stillwire.common.units import show_bytes
from stillwire.common.wire.messages import Want
from stillwire.receiver.client import Watcher
from stillwire.receiver.retrieval import Gathering
from stillwire.receiver.viewer import Track, Viewer

_BAR_WIDTH, _REDRAW_SECONDS = 24, 0.1


async def open_viewer(stack: AsyncExitStack) -> Viewer:
    viewer = await stack.enter_async_context(Viewer())
    say(f"viewer at {viewer.url}")
    await viewer.open_browser()
    return viewer


class Progress:
    """`score` gives each picture's PSNR, where the original is known."""

    def __init__(
        self, viewer: Viewer | None, stop: asyncio.Event, score: Callable[[Rendered], float] | None = None
    ) -> None:
        self.watcher = Watcher(self._on_start, self._on_picture if viewer or score else None, stop)
        self._viewer, self._score = viewer, score
        self._gathering: Gathering | None = None
        self._track: Track | None = None
        self._started = 0.0

    async def __aenter__(self) -> Self:
        self._drawing = asyncio.create_task(self._draw())
        return self

    async def __aexit__(self, *exception: object) -> None:
        await cancel(self._drawing)
        live_line("")

    def finish(self, notes: Iterable[str] = ()) -> None:
        if self._track:
            self._track.finish(notes)
        self._gathering = self._track = None

    def _on_start(self, gathering: Gathering) -> None:
        self.finish()
        self._gathering, self._started = gathering, time.monotonic()
        if self._viewer:
            self._track = Track(gathering.query.name, lambda: gathering.received)
            if gathering.query.want == Want.PICTURE:  # when following, most requests find nothing new
                self._viewer.add(self._track)

    async def _on_picture(self, rendered: Rendered) -> None:
        psnr = self._score(rendered) if self._score else None
        if self._viewer and self._track:
            self._viewer.add(self._track)
            await self._track.show(rendered, psnr)

    async def _draw(self) -> None:
        while True:
            if self._gathering:
                live_line(self._line(self._gathering))
            await asyncio.sleep(_REDRAW_SECONDS)

    def _line(self, gathering: Gathering) -> str:
        received, prefix = gathering.received, gathering.prefix
        have, total = len(prefix.data), prefix.length or 0
        if received:
            size = received.identity.payload_bytes
            total += received.identity.needed * size
            have += max(0, received.identity.needed - received.missing) * size
        if not total:
            return f"waiting for {gathering.query.name or 'a picture'}"
        filled = _BAR_WIDTH * have // total
        lost = sum(download.packets_sent - download.packets_received for download in gathering.downloads)
        elapsed = time.monotonic() - self._started
        bar = "#" * filled + "-" * (_BAR_WIDTH - filled)
        return f"[{bar}] {have / total:4.0%}  {show_bytes(have)}  {lost} lost  {elapsed:.1f} s  {gathering.query.name}"
