"""A child process that runs functions for an event loop.

Pillow holds the interpreter lock while OpenJPEG works, so a thread would stall the loop.
multiprocessing is no help to a library: it imports the user's main script again.
"""

import asyncio
import gc
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

from ..errors import ImageError
from .memory import release_freed_memory
from .process import end_with_parent, lower_priority, start_python

T = TypeVar("T")

_READY = b"\0stillwire worker ready\n"  # what comes before it was printed by the interpreter's start-up hooks
_TRIES = 2


class _Outcome(NamedTuple):
    value: Any = None
    error: Exception | None = None


class Worker:
    """One call at a time. A cancelled call kills the process, and the next call starts another.

    Where no child can be started, calls run in a thread of this process.
    """

    def __init__(self, preload: str, niceness: int = 0) -> None:
        self._boot = f"import gc; gc.disable(); import {preload}, {__name__}; {__name__}.serve({niceness})"
        self._process: subprocess.Popen[bytes] | None = None
        self._ready: subprocess.Popen[bytes] | None = None
        self._can_start = True
        self._thread = ThreadPoolExecutor(1, "stillwire-worker")

    def start(self) -> "subprocess.Popen[bytes] | None":
        if self._process and self._process.poll() is not None:
            self.stop()
        if self._process is None and self._can_start:
            with suppress(OSError):
                self._process = start_python(self._boot)
        return self._process

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        for _ in range(_TRIES):  # a child may be killed for another program's hunger
            exchange = self._thread.submit(self._exchange, self.start(), function, arguments)
            try:
                outcome = await asyncio.wrap_future(exchange)
            except asyncio.CancelledError:
                self.stop()
                raise
            except (EOFError, OSError, pickle.UnpicklingError):
                self.stop()
                continue
            if outcome.error:
                raise outcome.error
            return cast(T, outcome.value)
        raise ImageError("the image coder stopped twice: it ran out of memory, was killed, or the data broke it")

    def close(self) -> None:
        self.stop()
        self._thread.shutdown(wait=False)

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            self._thread.submit(_reap, process)

    def _exchange(
        self, process: "subprocess.Popen[bytes] | None", function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> _Outcome:
        if process is None or not self._await_ready(process):
            return _run(function, arguments)
        assert process.stdin and process.stdout
        pickle.dump((function, arguments), process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        return cast(_Outcome, pickle.load(process.stdout))

    def _await_ready(self, process: "subprocess.Popen[bytes]") -> bool:
        """False if the child ended by itself first: then it is not a Python that can import us."""
        assert process.stdout
        if process is self._ready or any(line.endswith(_READY) for line in process.stdout):
            self._ready = process
            return True
        if process.wait() < 0 or process is not self._process:
            raise EOFError
        self._can_start = False
        return False


def _reap(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:  # closes its pipes and waits
        pass


def serve(niceness: int) -> None:
    """The child's side."""
    gc.freeze()  # the collector was off for the imports, and need never search them
    gc.enable()
    lower_priority(niceness)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a draining parent still needs it
    end_with_parent()
    answers = os.fdopen(os.dup(1), "wb")
    for descriptor in (1, 2):  # libtiff and others print their complaints
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    with suppress(EOFError, OSError):
        answers.write(_READY)
        while True:
            answers.flush()
            release_freed_memory()
            pickle.dump(_run(*pickle.load(sys.stdin.buffer)), answers, pickle.HIGHEST_PROTOCOL)


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Outcome:
    try:
        return _Outcome(function(*arguments))
    except MemoryError:
        return _Outcome(error=ImageError("there is not enough memory for this picture"))
    except Exception as error:
        return _Outcome(error=error.with_traceback(None))
