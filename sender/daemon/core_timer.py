"""Calling a core when it has asked to be called."""

import asyncio
import time

from ..transfer.core import SenderCore


class CoreTimer:
    def __init__(self, core: SenderCore) -> None:
        self._core, self._loop = core, asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._due, self._closed, core.on_due_changed = 0.0, False, self.poll

    def poll(self) -> None:
        due = None if self._closed else self._core.poll(time.monotonic())
        if due is not None and (self._timer is None or due < self._due):
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = due, self._loop.call_later(max(0.001, due - time.monotonic()), self._on_timer)

    def close(self) -> None:
        self._closed = True
        if self._timer:
            self._timer.cancel()

    def _on_timer(self) -> None:
        self._timer = None
        self.poll()
