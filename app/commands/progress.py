"""Showing how a fetch goes: a bar on the terminal, and the viewer."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from typing import Self, TypeVar

from stillwire.commands.terminal import live_bar, live_line, say, warn
from stillwire.common.pictures.picture import Rendered
from stillwire.common.system.runtime import cancel
from stillwire.common.units import show_bytes
from stillwire.common.wire.messages import Want
from stillwire.common.wire.stream import PartialStream
from stillwire.receiver.client.fetch import Observer
from stillwire.receiver.client.transports import Transports
from stillwire.receiver.display.packet_map import Packets
from stillwire.receiver.display.page import Page
from stillwire.receiver.display.viewer import Timeline, Viewer
from stillwire.receiver.display.zooms import Zoomer

P = TypeVar("P", bound=Page)

_REDRAW_SECONDS = 0.1


async def open_page(stack: AsyncExitStack, page: P) -> P:
    await stack.enter_async_context(page)
    warn(f"viewer at {page.url}")
    await page.open_browser()
    return page


async def linger(page: Page, stop: asyncio.Event) -> None:
    """A script is not held up for long by a page that was left open."""
    if attended := sys.stderr.isatty() and page.has_more_to_give and not stop.is_set():
        say("close the page or press Ctrl-C to end")
    await page.linger(stop, attended)


def _packets_of(transports: Transports) -> Packets | None:
    download = transports.downloads[-1] if transports.downloads and transports.mode != "tcp" else None
    return download and (download.received or download)


class Progress:
    """`score` gives each picture's PSNR, where the original is known."""

    def __init__(
        self, viewer: Viewer | None, stop: asyncio.Event, score: Callable[[Rendered], float] | None = None
    ) -> None:
        self.observer = Observer(self._on_start, self._on_picture if viewer or score else None, stop)
        self._viewer, self._score = viewer, score
        self._transports: Transports | None = None
        self._timeline: Timeline | None = None
        self._started = 0.0

    async def __aenter__(self) -> Self:
        self._drawing = asyncio.create_task(self._draw())
        return self

    async def __aexit__(self, *exception: object) -> None:
        await cancel(self._drawing)
        live_line("")

    def finish(self, notes: Iterable[str] = (), zoomer: Zoomer | None = None) -> None:
        if self._timeline:
            self._timeline.zoomer = zoomer
            self._timeline.finish(notes)
        self._transports = self._timeline = None

    def _on_start(self, transports: Transports) -> None:
        self.finish()
        self._transports, self._started = transports, time.monotonic()
        if self._viewer:
            self._timeline = Timeline(transports.query.name, lambda: _packets_of(transports))
            if transports.query.want == Want.PICTURE:  # when following, most requests find nothing new
                self._viewer.add(self._timeline)

    async def _on_picture(self, rendered: Rendered) -> None:
        psnr = self._score(rendered) if self._score else None
        if self._viewer and self._timeline:
            self._viewer.add(self._timeline)
            await self._timeline.show(rendered, psnr)

    async def _draw(self) -> None:
        while True:
            if self._transports:
                self._show(self._transports)
            await asyncio.sleep(_REDRAW_SECONDS)

    def _show(self, transports: Transports) -> None:
        received, prefix = transports.received, transports.prefix
        have, total = len(prefix.data), prefix.length or 0
        if isinstance(received, PartialStream):
            have, total = received.size, received.length
        elif received:
            size = received.identity.payload_bytes
            total += received.needed * size
            have += max(0, received.needed - received.missing) * size
        if not total:
            return live_line(f"waiting for {transports.query.name or 'a picture'}")
        lost = sum(download.packets_sent - download.packets_received for download in transports.downloads)
        words = f"{show_bytes(have)}  {lost} lost  {transports.query.name}"
        return live_bar(have, total, time.monotonic() - self._started, words)
