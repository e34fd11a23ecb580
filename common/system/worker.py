"""A child process that runs functions for an event loop.

Pillow holds the interpreter lock while OpenJPEG works, so a thread would stall the loop.
multiprocessing is no help to a library: it imports the user's main script again.
"""

import asyncio
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar, cast

from ..errors import ImageError
from .memory import release_freed_memory

T = TypeVar("T")

_BOOT = """import importlib, pickle, sys
sys.path[:], preload, niceness = pickle.load(sys.stdin.buffer)
importlib.import_module(preload)
importlib.import_module("stillwire.common.system.worker").serve(niceness)"""


class Worker:
    """One call at a time. A cancelled call kills the process, and the next call starts another."""

    def __init__(self, preload: str, niceness: int = 0) -> None:
        self._settings = (sys.path, preload, niceness)
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1, "stillwire-worker")

    def start(self) -> "subprocess.Popen[bytes]":
        if self._process and self._process.poll() is not None:
            self.stop()
        if self._process is None:
            # Its own process group, so that Ctrl-C reaches only the parent, which may still need it.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                process_group=0,
            )
            assert self._process.stdin
            pickle.dump(self._settings, self._process.stdin)
            self._process.stdin.flush()
        return self._process

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        exchange = asyncio.get_running_loop().run_in_executor(
            self._thread, _exchange, self.start(), function, arguments
        )
        try:
            succeeded, outcome = await exchange
        except asyncio.CancelledError:
            self.stop()
            raise
        except (EOFError, OSError, pickle.UnpicklingError):
            self.stop()
            raise ImageError("the image coder stopped: it ran out of memory, or the data broke it") from None
        if not succeeded:
            raise outcome
        return cast(T, outcome)

    def close(self) -> None:
        self.stop()
        self._thread.shutdown(wait=False)

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            self._thread.submit(_reap, process)


def _exchange(process: "subprocess.Popen[bytes]", function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    assert process.stdin and process.stdout
    pickle.dump((function, arguments), process.stdin, pickle.HIGHEST_PROTOCOL)
    process.stdin.flush()
    return pickle.load(process.stdout)


def _reap(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:  # closes its pipes and waits
        pass


def serve(niceness: int) -> None:
    """The child's side."""
    os.nice(niceness)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a draining parent still needs it
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    answers = os.fdopen(os.dup(1), "wb")
    for descriptor in (1, 2):  # libtiff and others print their complaints
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    with suppress(EOFError, OSError):
        while True:
            pickle.dump(_run(*pickle.load(sys.stdin.buffer)), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
            release_freed_memory()


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[bool, Any]:
    try:
        return True, function(*arguments)
    except MemoryError:
        return False, ImageError("there is not enough memory for this picture")
    except Exception as error:
        return False, error.with_traceback(None)


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(0)
