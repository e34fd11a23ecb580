"""Further sender processes on the same port, and the order in which they all end.

The kernel picks a client's socket from among those open, so closing one moves running transfers
to a process that does not know them. Hence every process keeps its socket until all have drained.

The leader writes a worker's settings to its standard input, then a line to make it drain. The
worker answers when it has drained, and ends when its standard input closes.
"""

import asyncio
import logging
import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...common.errors import StillwireError, reason
from ...common.system.process import start_python
from ...common.system.runtime import cancel

log = logging.getLogger("stillwire.sender")

_DRAINED = b"\0drained\n"
_RESTART_PAUSE = 1.0


class Supervised:
    """The leader's side of one worker, which is replaced if it ends before `stop` is set."""

    def __init__(self, work: Callable[[], None], settings: object, stop: asyncio.Event) -> None:
        self._boot = f"from {work.__module__} import {work.__name__}; {work.__name__}()"
        self._settings, self._stop = settings, stop
        self._start()
        self.drained = asyncio.create_task(self._supervise())

    async def close(self) -> None:
        if not self.drained.done():
            self._process.kill()
        await cancel(self.drained)
        await self._release()

    def _start(self) -> None:
        try:
            self._process = start_python(self._boot)
        except OSError as error:
            raise StillwireError(f"cannot start a worker: {reason(error)}") from None
        self._tell(pickle.dumps(self._settings))  # by pipe, so that no secret shows in `ps`

    def _tell(self, data: bytes) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(data)
            self._process.stdin.flush()

    async def _supervise(self) -> None:
        while True:
            idle = _in_thread(self._read_until_drained)
            stopped: asyncio.Future[Any] = asyncio.create_task(self._stop.wait())
            try:
                await asyncio.wait([idle, stopped], return_when=asyncio.FIRST_COMPLETED)
                if self._stop.is_set():
                    self._tell(b"\n")
                    await idle
                    return
            finally:
                await cancel(stopped)
            log.error("a worker ended with status %s; starting another", await self._release())
            await asyncio.sleep(_RESTART_PAUSE)
            if self._stop.is_set():
                return
            self._start()

    def _read_until_drained(self) -> None:
        for line in self._process.stdout or ():
            if line.endswith(_DRAINED):
                return

    async def _release(self) -> int:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        return await asyncio.to_thread(self._process.wait)


class Leader:
    """A worker's side."""

    def __init__(self) -> None:
        with open(0, "rb", buffering=0, closefd=False) as pipe:  # a buffer could swallow the line that follows
            self.settings: Any = pickle.load(pipe)

    def obey(self, stop: asyncio.Event) -> None:
        self._told = _in_thread(lambda: os.read(0, 1))
        self._told.add_done_callback(lambda _: stop.set())

    async def wait_for_the_others(self) -> None:
        with suppress(OSError):
            os.write(1, _DRAINED)
        await self._told
        await _in_thread(lambda: os.read(0, 1))


def _in_thread(blocking: Callable[[], object]) -> "asyncio.Future[None]":
    """Not in the loop's pool, which long waits would use up, and which is waited for at exit."""
    loop = asyncio.get_running_loop()
    ended = loop.create_future()

    def run() -> None:
        with suppress(OSError, ValueError):
            blocking()
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(lambda: None if ended.done() else ended.set_result(None))

    threading.Thread(target=run, daemon=True).start()
    return ended
