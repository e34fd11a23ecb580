"""Decoding away from the event loop: small pictures in a thread, large ones in a child process."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from stillwire.common.coding import render
from stillwire.common.packet import Received
from stillwire.common.picture import Descriptor, Rendered
from stillwire.common.worker import Worker

# Up to these, holding the interpreter lock costs less than starting a process would.
_THREAD_PIXELS, _THREAD_BYTES = 1_500_000, 1_000_000
_threads = ThreadPoolExecutor(2, "stillwire-decode")


class _TooLarge(Exception):
    pass


def _admit_small(descriptor: Descriptor) -> None:
    if descriptor.width * descriptor.height > _THREAD_PIXELS:
        raise _TooLarge


class Renderer:
    """One picture at a time."""

    def __init__(self) -> None:
        self._worker = Worker("stillwire.common.coding")

    async def render(self, received: Received | None, prefix: bytes = b"", restore_by: float | None = None) -> Rendered:
        received = received.snapshot() if received else None
        if (received.size if received else 0) + len(prefix) <= _THREAD_BYTES:
            try:
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(_threads, render, received, prefix, restore_by, _admit_small)
            except _TooLarge:
                pass
        return await self._worker.call(render, received, prefix, restore_by)

    def close(self) -> None:
        self._worker.close()
