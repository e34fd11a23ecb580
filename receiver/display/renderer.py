"""Decoding away from the event loop: small pictures in a thread, large ones in a child process."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...common.errors import ImageError, one_picture
from ...common.pictures.picture import Descriptor, Rendered
from ...common.pictures.restoration import OutOfTime, restore
from ...common.references.prediction import Predictor, unpredicted
from ...common.schemes.registry import render, render_for_later
from ...common.spec import MAX_PIXELS
from ...common.system.process import per_process
from ...common.system.worker import Worker
from ...common.wire.packet import Received
from ...common.wire.stream import PartialStream

OnPicture = Callable[[Rendered], object]

# Up to these, holding the interpreter lock costs less than starting a process would.
_THREAD_PIXELS, _THREAD_BYTES = 1_500_000, 1_000_000
_KEEP_WORKER_PIXELS = 4_000_000
_threads = per_process(lambda: ThreadPoolExecutor(2, "stillwire-decode"))


class _TooLarge(Exception):
    pass


def _admit(most_pixels: int, in_thread: bool, descriptor: Descriptor) -> None:
    if (pixels := descriptor.width * descriptor.height) > most_pixels:
        raise ImageError(f"it is {descriptor.width}×{descriptor.height}, over the limit of {most_pixels:,} pixels")
    if in_thread and pixels > _THREAD_PIXELS:
        raise _TooLarge


class Renderer:
    """Large pictures take turns."""

    def __init__(self, most_pixels: int = MAX_PIXELS) -> None:
        self._worker, self._most_pixels = Worker(__name__), most_pixels
        self._turn, self._restoring = asyncio.Lock(), asyncio.Lock()

    async def render(
        self, received: Received | PartialStream | None, prefix: bytes = b"", predictor: Predictor = unpredicted
    ) -> Rendered:
        with one_picture():
            return await self._run(partial(render_for_later, predictor=predictor), received, prefix)

    async def restore(
        self, plain: Rendered, received: Received | PartialStream | None, prefix: bytes, deadline: float
    ) -> Rendered:
        """`plain` is what `render` made of the same data; `deadline` is a time.time()."""
        with one_picture(OutOfTime):
            return await self._restore(plain, received, prefix, deadline)

    async def _restore(
        self, plain: Rendered, received: Received | PartialStream | None, prefix: bytes, deadline: float
    ) -> Rendered:
        if plain.noise is None:
            return await self._run(render, received, prefix, deadline)
        if plain.image.width * plain.image.height > _KEEP_WORKER_PIXELS and not self._turn.locked():
            self._worker.stop()  # its memory is better spent on the restored copy
        abandoned = threading.Event()
        try:
            async with self._restoring:
                image = await asyncio.to_thread(restore, plain.image, plain.noise, deadline, abandoned)
        finally:
            abandoned.set()
        plain.descriptor.annotate(image)
        return replace(plain, image=image)

    async def _run(
        self, function: Callable[..., Rendered], received: Received | PartialStream | None, prefix: bytes, *more: float
    ) -> Rendered:
        received = received.snapshot() if received else None
        if (received.size if received else 0) + len(prefix) <= _THREAD_BYTES:
            with suppress(_TooLarge):
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(
                    _threads(), partial(function, received, prefix, *more, partial(_admit, self._most_pixels, True))
                )
        async with self._turn:
            return await self._worker.call(function, received, prefix, *more, partial(_admit, self._most_pixels, False))

    def close(self) -> None:
        self._worker.close()
