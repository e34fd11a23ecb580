"""The event loop that the commands run on."""

import asyncio
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")

_INTERRUPT_SECONDS = 0.1


def run(main: Coroutine[Any, Any, T]) -> T:
    factory: Callable[[], asyncio.AbstractEventLoop] | None = None
    if sys.platform != "win32":
        with suppress(ImportError):
            from uvloop import new_event_loop as factory
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


def run_in_thread(start: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """Blocks, whether or not this thread has an event loop. Ctrl-C cancels it."""
    interrupted = threading.Event()

    async def watched() -> T:
        task = asyncio.ensure_future(start())
        while not (await asyncio.wait([task], timeout=_INTERRUPT_SECONDS))[0]:
            if interrupted.is_set():
                await cancel(task)
        return task.result()

    with ThreadPoolExecutor(1, "stillwire-loop") as thread:
        outcome = thread.submit(lambda: run(watched()))
        try:
            while not wait([outcome], _INTERRUPT_SECONDS).done:  # Windows cannot interrupt an endless wait
                pass
        finally:
            interrupted.set()
        return outcome.result()


def stop_event() -> asyncio.Event:
    """An event that Ctrl-C, SIGTERM or a lost terminal sets."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def on_signal(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop.set)

    for number in (signal.SIGINT, *_endings()):
        try:
            loop.add_signal_handler(number, stop.set)
        except NotImplementedError:  # Windows
            signal.signal(number, on_signal)
    return stop


@contextmanager
def endings_as_interrupts() -> Iterator[None]:
    """For work without an event loop that has something to put back."""
    before = {number: signal.signal(number, signal.default_int_handler) for number in _endings()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _endings() -> list[signal.Signals]:
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        return [signal.SIGTERM, signal.SIGHUP]
    return [signal.SIGTERM]


async def cancel(*tasks: "asyncio.Future[Any] | None") -> None:
    """Cancel tasks and wait for them to end, whatever they end with."""
    real = [task for task in tasks if task]
    for task in real:
        task.cancel()
    await asyncio.gather(*real, return_exceptions=True)


async def to_thread_to_the_end(function: Callable[..., T], *arguments: Any) -> T:
    """If cancelled, it still waits for the thread, so that what that uses can then be closed."""
    work = asyncio.ensure_future(asyncio.to_thread(function, *arguments))
    try:
        return await asyncio.shield(work)
    finally:
        await asyncio.gather(work, return_exceptions=True)


async def together(*works: Coroutine[Any, Any, None]) -> None:
    """Until all have ended, or one has failed."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        await asyncio.gather(*tasks)
    finally:
        await cancel(*tasks)


async def until(stop: asyncio.Event, work: Coroutine[Any, Any, None], seconds: float | None = None) -> None:
    """Run `work` until it ends, `stop` is set, or the time is up."""
    task, stopped = asyncio.create_task(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([task, stopped], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()
    finally:
        await cancel(task, stopped)


def from_any_thread(function: Callable[[], None]) -> Callable[[], None]:
    """Returns what has the running loop call it."""
    loop = asyncio.get_running_loop()

    def call() -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(function)

    return call
