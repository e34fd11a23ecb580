"""An event loop on which an hour of waiting takes a moment. Sockets on loopback, threads and children stay real."""

import asyncio
import selectors
import time
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import pytest


class _Clock(selectors.DefaultSelector):
    """It stands still while there is something to read or a thread at work, and otherwise leaps to the next timer."""

    def __init__(self):
        super().__init__()
        self.now, self.at_work = time.monotonic(), set()

    def select(self, timeout=None):
        while not (ready := super().select(0.001 if self.at_work or timeout is None else 0)) and timeout != 0:
            if timeout and not self.at_work and not (ready := super().select(0)):
                self.now += timeout + 1e-6
            if ready or (timeout and not self.at_work):
                break
        return ready


def in_virtual_time(test):
    """For an async test, which must then make its own senders: fixtures run on another loop."""

    @wraps(test)
    def run(*arguments, **keywords):
        clock, submit, began = _Clock(), ThreadPoolExecutor.submit, time.time() - time.monotonic()

        def submit_noting(*given, **more):
            clock.at_work.add(work := submit(*given, **more))
            loop.call_soon_threadsafe(work.add_done_callback, lambda _: note_end(work))
            return work

        def note_end(work):
            if not loop.is_closed():
                loop.call_soon_threadsafe(clock.at_work.discard, work)

        with (
            pytest.MonkeyPatch.context() as patch,
            asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(clock)) as runner,
        ):
            loop = runner.get_loop()
            loop._clock_resolution = (
                1e-7  # after 194 days a nanosecond is lost in rounding, and a due timer never fires
            )
            patch.setattr(time, "monotonic", lambda: clock.now)
            patch.setattr(time, "time", lambda: began + clock.now)
            patch.setattr(ThreadPoolExecutor, "submit", submit_noting)
            runner.run(test(*arguments, **keywords))

    return run


async def really_until(condition):
    """For what a thread of its own brings about, such as a folder's watcher."""
    for _ in range(3000):
        if condition():
            return
        await asyncio.to_thread(time.sleep, 0.02)
    raise TimeoutError
