"""Turning what has arrived into ever better pictures."""

import asyncio
import inspect
import math
import time
from contextlib import suppress
from dataclasses import replace

from ...common.errors import FormatError, ImageError, NothingToShowError
from ...common.pictures.image_formats import SIGNATURE_BYTES, is_picture_or_clip
from ...common.pictures.picture import Rendered
from ...common.pictures.restoration import OutOfTime
from ...common.references.prediction import Predictor
from ...common.system.process import per_process
from ..display.renderer import OnPicture, Renderer
from .options import Options
from .transports import Transports

_MIN_PAUSE, _BUSY_PAUSE = 0.03, 0.1
_MAX_PREVIEWS_AT_ONCE = 2
_RESTORATION_DECODES = 8  # its cost, until it has been timed
_RESTORATION_WORTH = 1.15  # a plain picture needs this many times the bytes to look as good
_STALENESS = 0.04  # the share of the time so far by which restoring may delay a preview

_previewing = per_process(set[object])  # decoding holds the interpreter lock, which every fetch's socket needs


class ProgressiveDecoder:
    def __init__(
        self,
        transports: Transports,
        renderer: Renderer,
        on_picture: OnPicture | None,
        options: Options,
        interval: float,
        predictor: Predictor,
    ) -> None:
        self._interval, self._predictor = interval, predictor
        self.best: Rendered | None = None
        self.first_at: float | None = None
        self._transports, self._renderer, self._on_picture = transports, renderer, on_picture
        self._restoring, self._any_original = options.restore, options.any_original
        self._thumbnail_bytes = 0
        self._shown: Rendered | None = None
        self._shown_restored = False
        self._decoding_seconds, self._restoring_seconds = math.inf, 0.0

    async def follow(self) -> None:
        """Decodes until cancelled, using at most half the time. With nobody watching, only the first picture."""
        transports = self._transports
        while self._on_picture or not self.best:
            await transports.changed.wait()
            if self._interval:
                await asyncio.sleep(self._interval)
            while len(_previewing()) >= _MAX_PREVIEWS_AT_ONCE:
                await asyncio.sleep(_BUSY_PAUSE)
            if transports.downloads and transports.downloads[-1].seconds_to_go < _MIN_PAUSE:
                await asyncio.sleep(_MIN_PAUSE)  # a preview now would only delay the final picture
            transports.changed.clear()
            if transports.downloads and transports.downloads[-1].finished and transports.mode == "udp":
                continue  # the final picture is about to be decoded
            if (
                self.best
                and (attachment := self.best.descriptor.attachment)
                and self.best.coded_bytes >= attachment.start
            ):
                break  # what is still to come changes nothing until it is all there
            started, before = time.monotonic(), self.best
            _previewing().add(self)
            try:
                await self._decode(final=False)
                if self.best is not before:
                    self._decoding_seconds = time.monotonic() - started
                    await (self.restore(None) if self._link_leaves_time() else self.show(unless_worse=True))
            finally:
                _previewing().discard(self)
            if self.best is not before:
                await asyncio.sleep(max(_MIN_PAUSE, time.monotonic() - started))
        await asyncio.Event().wait()

    async def finish(self, whole: bool) -> None:
        """`whole`: everything has come, so the preview is only taking up memory."""
        if whole and self.best and not self.best.complete:
            self.best, self._shown = None, self._shown if self._shown_restored else None
        await self._decode(final=True)
        await self.show(unless_worse=True)

    async def restore(self, seconds: float | None) -> None:
        """Swaps in the restored picture, if that can be had in time."""
        best, transports, started = self.best, self._transports, time.monotonic()
        if best and _can_be_restored(best) and not (best is self._shown and self._shown_restored):
            with suppress(TimeoutError, OutOfTime, NothingToShowError):
                async with asyncio.timeout(seconds):
                    deadline = math.inf if seconds is None else time.time() + seconds
                    restored = await self._renderer.restore(
                        best, transports.received, transports.usable_prefix, deadline
                    )
                self._restoring_seconds = time.monotonic() - started
                if restored.coded_bytes >= best.coded_bytes and restored.image is not best.image:
                    self.best = restored
                    return await self._present(restored, True)
        return await self.show(unless_worse=not (best and best.complete))

    async def show(self, unless_worse: bool = False) -> None:
        """The best picture. A restored preview that is only a little behind it looks better."""
        best, shown = self.best, self._shown
        if best and best is not shown:
            ahead = not shown or best.coded_bytes >= _RESTORATION_WORTH * shown.coded_bytes
            if ahead or not (unless_worse and self._shown_restored):
                await self._present(best, False)

    async def conclude(self) -> Rendered | None:
        """The picture to keep, which is also the last one shown."""
        if self.best and self.best.complete:
            await self.show()
        return self._shown

    def _link_leaves_time(self) -> bool:
        if self._interval or not (self._restoring and self._on_picture and self._shown and self.first_at):
            return False
        cost = self._restoring_seconds or _RESTORATION_DECODES * self._decoding_seconds
        next_packet = self._transports.connection.route.seconds_for(self._transports.query.spec.packet_size)
        return cost < max(next_packet / 2, _STALENESS * (time.monotonic() - self.first_at))

    async def _decode(self, final: bool) -> None:
        transports = self._transports
        received, prefix = transports.received, transports.usable_prefix
        if received or prefix:
            # Damage is reported once, from the final picture.
            with suppress(NothingToShowError, *(() if final else (FormatError, ImageError))):
                self._offer(await self._renderer.render(received, prefix, self._predictor))
        small = transports.thumbnail.picture if transports.thumbnail else None
        outdone = self.best and small and (self.best.complete or self.best.coded_bytes > small.size)
        if small and (size := small.size) > self._thumbnail_bytes and not outdone:
            with suppress(NothingToShowError, FormatError):
                self._offer(replace(await self._renderer.render(small), complete=False, noise=None))
            self._thumbnail_bytes = size

    def _offer(self, rendered: Rendered) -> None:
        best, rendered = self.best, rendered if self._transports.query.spec.original else rendered.without_original()
        if rendered.original and not self._any_original and not is_picture_or_clip(rendered.original[:SIGNATURE_BYTES]):
            raise FormatError("what came as the original is not a picture")
        if best is None or (rendered.complete, rendered.coded_bytes) > (best.complete, best.coded_bytes):
            self.best, self.first_at = rendered, self.first_at or time.monotonic()

    async def _present(self, rendered: Rendered, restored: bool) -> None:
        self._shown, self._shown_restored = rendered, restored
        if self._on_picture and inspect.isawaitable(shown := self._on_picture(rendered)):
            await shown


def _can_be_restored(rendered: Rendered) -> bool:
    return not (
        rendered.original
        or rendered.descriptor.pixel_hash
        or rendered.descriptor.shown_size
        or rendered.image.mode == "I;16"
    )
