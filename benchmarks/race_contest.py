"""One picture at one size, and how each entrant's fetch of it is timed and scored."""

import asyncio
import time
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from network import SERVER
from race_client import timed_fetch

import stillwire
from stillwire.common.j2k.codec import compress, decompress
from stillwire.common.j2k.embedded import EmbeddedStream
from stillwire.common.j2k.layout import Layout, natural_levels
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import psnr
from stillwire.common.schemes.in_order import code_in_order
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.stream import PartialStream
from stillwire.simulation.simulator import flat_picture


class Run(NamedTuple):
    seconds: float
    steps: list  # (seconds, PSNR)


class Contest:
    def __init__(self, path, size, cut_off):
        self.path, self.size, self.cut_off = path, size, cut_off
        picture = image_in.load(path, Spec())
        self.original, self.stream = picture.image, code_in_order(picture, Spec(size=size)).stream
        self.blank = psnr(self.original, flat_picture(self.original))
        self.prefix_quality = cache(self._prefix_quality)

    async def ours(self, **options):
        target = f"{SERVER}/{self.path.name}"
        return Run(*await timed_fetch(target, self.original, self.cut_off, size=self.size, **options))

    async def peer(self, fetch):
        """Its final picture is decoded as ours is. Its previews are credited at once, at no cost, by their length."""
        seconds, steps, started, arrived = self.cut_off, [], time.monotonic(), asyncio.Event()

        def on_bytes(count):
            steps.append((time.monotonic() - started, count))
            if count >= len(self.stream):
                arrived.set()

        task = asyncio.create_task(fetch(len(self.stream), on_bytes))
        with suppress(TimeoutError):
            await asyncio.wait_for(arrived.wait(), self.cut_off)
            await asyncio.to_thread(self.decode, len(self.stream))
            seconds = time.monotonic() - started
        await cancel(task)
        return Run(seconds, steps)

    def quality_at(self, run, seconds):
        shown = next((shown for when, shown in reversed(run.steps) if when <= seconds), self.blank)
        return self.prefix_quality(shown) if isinstance(shown, int) else shown

    def limit(self, size):
        """The PSNR of JPEG 2000 made for exactly so many bytes, in one layer and with no headers charged."""
        if size < 64:
            return self.blank
        layout = Layout(*self.original.size, self.original.mode, natural_levels(*self.original.size))
        stream = EmbeddedStream(layout, 1, compress(self.original, layout, [round(size)]))
        return psnr(self.original, decompress(stream.codestream(), layout))

    def decode(self, length):
        arrived = PartialStream(1, len(self.stream))
        arrived.add(0, self.stream[:length])
        return render(arrived).image

    def _prefix_quality(self, length):
        try:
            return psnr(self.original, self.decode(length))
        except stillwire.NothingToShowError:
            return self.blank
