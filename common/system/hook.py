"""`--exec`: a command that is run for each finished picture, one at a time and in a thread of its own."""

import asyncio
import os
import queue
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from ..errors import UsageError, reason

_MOST_WAITING, _LONGEST_SECONDS, _POLL_SECONDS = 10_000, 600, 0.02


def parse_command(text: str | Sequence[str]) -> tuple[str, ...]:
    """Words as a shell would part them, though none is run."""
    try:
        is_text, is_windows = isinstance(text, str), sys.platform == "win32"
        words = shlex.split(str(text).replace("\\", "\\" * (1 + is_windows))) if is_text else [*map(str, text)]
    except ValueError as error:
        raise UsageError(f"'{text}' is not a command: {str(error).lower()}") from None
    if not words or not shutil.which(words[0]):
        raise UsageError(f"there is no program '{next(iter(words), '')}' that can be run")
    return tuple(words)


class Hook:
    def __init__(self, command: tuple[str, ...] | None, on_trouble: Callable[[str], None]) -> None:
        self._command, self._on_trouble = command, on_trouble
        self._paths: queue.Queue[Path | None] = queue.Queue()
        self._process: subprocess.Popen[bytes] | None = None
        self._is_closed, self._lock = False, threading.Lock()
        if command:
            threading.Thread(target=self._run_all, args=[command], name="stillwire-hook", daemon=True).start()

    def run(self, path: Path) -> None:
        if self._command and self._paths.qsize() >= _MOST_WAITING:
            self._on_trouble(f"--exec is {_MOST_WAITING} pictures behind, so it is not run for {path}")
        elif self._command:
            self._paths.put(Path(os.path.abspath(path)))

    async def finish(self) -> None:
        while self._paths.unfinished_tasks:
            await asyncio.sleep(_POLL_SECONDS)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if left := self._paths.unfinished_tasks:
                self._on_trouble(f"stopped before --exec had finished with {left} pictures")
            if self._process:
                self._process.kill()
        self._paths.put(None)

    def _run_all(self, command: tuple[str, ...]) -> None:
        while path := self._paths.get():
            if (trouble := self._run_one(command, path)) and not self._is_closed:
                self._on_trouble(f"--exec failed for {path}: {trouble}")
            self._paths.task_done()

    def _run_one(self, command: tuple[str, ...], path: Path) -> str:
        """Its output goes to standard error, so that it cannot spoil JSON."""
        try:
            with self._lock:
                if self._is_closed:
                    return ""
                self._process = process = subprocess.Popen([*command, path], stdin=subprocess.DEVNULL, stdout=2)
            return f"exit status {status}" if (status := process.wait(_LONGEST_SECONDS)) else ""
        except OSError as error:
            return reason(error)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            return f"it was stopped after {_LONGEST_SECONDS} s"
