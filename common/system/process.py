"""This process: its limits, its forks, its desktop, and the Python children that it starts."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")


def per_process(make: Callable[[], T]) -> Callable[[], T]:
    """Made on first use, and again after a fork, which copies pools and held locks but not their threads."""
    made = lru_cache(1)(lambda pid: make())
    return lambda: made(os.getpid())


def start_python(code: str) -> "subprocess.Popen[bytes]":
    """With pipes both ways, and out of Ctrl-C's reach, since its parent may still need it then."""
    if not sys.executable or getattr(sys, "frozen", False):  # a frozen program would only start itself again
        raise OSError("this program cannot start a Python interpreter")
    command = [sys.executable, "-P", "-c", f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; {code}"]
    pipe = subprocess.PIPE
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, creationflags=flags)
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)


def end_with_parent() -> None:
    """On Windows the parent's id never changes, so there a child ends only when it finds its pipe closed."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(0)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def lower_priority(niceness: int) -> None:
    if sys.platform != "win32":
        os.nice(niceness)


def raise_open_file_limit() -> None:
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            # macOS calls its hard limit infinite, and refuses more than this.
            resource.setrlimit(resource.RLIMIT_NOFILE, (10240 if hard == resource.RLIM_INFINITY else hard, hard))


def has_display() -> bool:
    return sys.platform in ("darwin", "win32") or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def clear_line(columns: int) -> str:
    """Windows' older console prints escape sequences as they are."""
    return f"\r{' ' * (columns - 1)}\r" if sys.platform == "win32" else "\r\x1b[K"
