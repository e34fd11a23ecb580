"""Turning what has been gathered into ever better pictures."""

import asyncio
import inspect
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from stillwire.common.errors import FormatError, ImageError, NothingToShowError
from stillwire.common.pictures.picture import Rendered
from stillwire.common.pictures.restoration import OutOfTime
from stillwire.receiver.renderer import Renderer
from stillwire.receiver.retrieval import Gathering

_MIN_PAUSE = 0.03

OnPicture = Callable[[Rendered], object]


_MAX_PREVIEWS_AT_ONCE = 2
_BUSY_PAUSE = 0.1
_previewing: set["Painter"] = set()  # decoding holds the interpreter lock, which every fetch's socket needs


class Painter:
    def __init__(self, gathering: Gathering, renderer: Renderer, on_picture: OnPicture | None) -> None:
        self.best: Rendered | None = None
        self.first_at: float | None = None
        self._gathering, self._renderer, self._on_picture = gathering, renderer, on_picture
        self._thumbnail_packets = 0

    async def follow(self) -> None:
        """Paints until cancelled, using at most half the time. With nobody watching, only the first picture."""
        gathering = self._gathering
        while self._on_picture or not self.best:
            await gathering.changed.wait()
            while len(_previewing) >= _MAX_PREVIEWS_AT_ONCE:
                await asyncio.sleep(_BUSY_PAUSE)
            gathering.changed.clear()
            if gathering.downloads and gathering.downloads[-1].finished and gathering.mode == "udp":
                continue  # the final picture is about to be painted
            started, before = time.monotonic(), self.best
            _previewing.add(self)
            try:
                await self._paint(final=False)
                if self.best is not before:
                    await asyncio.sleep(max(_MIN_PAUSE, time.monotonic() - started))
            finally:
                _previewing.discard(self)
        await asyncio.Event().wait()

    async def finish(self, whole: bool) -> None:
        """`whole`: everything has come, so the preview is only taking up memory."""
        if whole and self.best and not self.best.complete:
            self.best = None
        await self._paint(final=True)

    async def restore(self, seconds: float | None) -> None:
        """Swaps in the restored picture, if that can be had in time."""
        best, gathering = self.best, self._gathering
        if not best or best.descriptor.pixel_hash or best.descriptor.shown_size or best.image.mode == "I;16":
            return
        with suppress(TimeoutError, OutOfTime, NothingToShowError):
            async with asyncio.timeout(seconds):
                deadline = math.inf if seconds is None else time.time() + seconds
                restored = await self._renderer.restore(best, gathering.received, gathering.usable_prefix, deadline)
            if restored.coded_bytes >= best.coded_bytes and restored.image is not best.image:
                await self._show(restored)

    async def _paint(self, final: bool) -> None:
        gathering = self._gathering
        received, prefix = gathering.received, gathering.usable_prefix
        if received or prefix:
            # Damage is reported once, from the final picture.
            with suppress(NothingToShowError, *(() if final else (FormatError, ImageError))):
                await self._offer(await self._renderer.render(received, prefix))
        small = gathering.thumbnail.received if gathering.thumbnail else None
        outdone = self.best and small and (self.best.complete or self.best.coded_bytes > small.size)
        if small and len(small.payloads) > self._thumbnail_packets and not outdone:
            packets = len(small.payloads)
            with suppress(NothingToShowError, FormatError):
                await self._offer(replace(await self._renderer.render(small), complete=False, noise_level=None))
            self._thumbnail_packets = packets

    async def _offer(self, rendered: Rendered) -> None:
        best = self.best
        if best is None or (rendered.complete, rendered.coded_bytes) > (best.complete, best.coded_bytes):
            await self._show(rendered)

    async def _show(self, rendered: Rendered) -> None:
        self.best, self.first_at = rendered, self.first_at or time.monotonic()
        if self._on_picture and inspect.isawaitable(shown := self._on_picture(rendered)):
            await shown
