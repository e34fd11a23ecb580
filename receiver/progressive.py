"""Turning what has arrived into ever better pictures."""

import asyncio
import inspect
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ..common.errors import FormatError, ImageError, NothingToShowError
from ..common.pictures.picture import Rendered
from ..common.pictures.restoration import OutOfTime
from ..common.system.process import per_process
from .renderer import Renderer
from .retrieval import Retrieval

_MIN_PAUSE = 0.03

OnPicture = Callable[[Rendered], object]


_MAX_PREVIEWS_AT_ONCE = 2
_BUSY_PAUSE = 0.1
_previewing = per_process(set[object])  # decoding holds the interpreter lock, which every fetch's socket needs


class ProgressiveDecoder:
    def __init__(self, retrieval: Retrieval, renderer: Renderer, on_picture: OnPicture | None) -> None:
        self.best: Rendered | None = None
        self.first_at: float | None = None
        self._retrieval, self._renderer, self._on_picture = retrieval, renderer, on_picture
        self._thumbnail_packets = 0

    async def follow(self) -> None:
        """Decodes until cancelled, using at most half the time. With nobody watching, only the first picture."""
        retrieval = self._retrieval
        while self._on_picture or not self.best:
            await retrieval.changed.wait()
            while len(_previewing()) >= _MAX_PREVIEWS_AT_ONCE:
                await asyncio.sleep(_BUSY_PAUSE)
            retrieval.changed.clear()
            if retrieval.downloads and retrieval.downloads[-1].finished and retrieval.mode == "udp":
                continue  # the final picture is about to be decoded
            started, before = time.monotonic(), self.best
            _previewing().add(self)
            try:
                await self._decode(final=False)
                if self.best is not before:
                    await asyncio.sleep(max(_MIN_PAUSE, time.monotonic() - started))
            finally:
                _previewing().discard(self)
        await asyncio.Event().wait()

    async def finish(self, whole: bool) -> None:
        """`whole`: everything has come, so the preview is only taking up memory."""
        if whole and self.best and not self.best.complete:
            self.best = None
        await self._decode(final=True)

    async def restore(self, seconds: float | None) -> None:
        """Swaps in the restored picture, if that can be had in time."""
        best, retrieval = self.best, self._retrieval
        if not best or best.descriptor.pixel_hash or best.descriptor.shown_size or best.image.mode == "I;16":
            return
        with suppress(TimeoutError, OutOfTime, NothingToShowError):
            async with asyncio.timeout(seconds):
                deadline = math.inf if seconds is None else time.time() + seconds
                restored = await self._renderer.restore(best, retrieval.received, retrieval.usable_prefix, deadline)
            if restored.coded_bytes >= best.coded_bytes and restored.image is not best.image:
                await self._show(restored)

    async def _decode(self, final: bool) -> None:
        retrieval = self._retrieval
        received, prefix = retrieval.received, retrieval.usable_prefix
        if received or prefix:
            # Damage is reported once, from the final picture.
            with suppress(NothingToShowError, *(() if final else (FormatError, ImageError))):
                await self._offer(await self._renderer.render(received, prefix))
        small = retrieval.thumbnail.received if retrieval.thumbnail else None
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
