"""What a camera does beside its backlog: answering requests, calling its base, deleting, and waiting for budget."""

import asyncio
import math
import time
from collections.abc import Coroutine
from typing import Any

from ...common.silence import USUAL_PATIENCE
from ...common.system.runtime import cancel
from .cleaner import Cleaner
from .dialogue import Dialogue
from .heartbeat import Heartbeat
from .offers import Offers
from .requests import Requests
from .thrift import CALL_BYTES, Thrift

_LOOK_SECONDS, _BUDGET_SECONDS = 60.0, 300.0  # at free space, and at what the budget allows


class Chores:
    def __init__(
        self,
        dialogue: Dialogue,
        offers: Offers,
        thrift: Thrift,
        heartbeat: Heartbeat,
        requests: Requests,
        cleaner: Cleaner,
        wake: asyncio.Event,
    ) -> None:
        self.cleaner = cleaner
        self._dialogue, self._offers, self._thrift, self._wake = dialogue, offers, thrift, wake
        self._heartbeat, self._requests = heartbeat, requests
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._cleaned_at = self._settled_at = time.monotonic()
        dialogue.on_request, cleaner.is_wanted = requests.waiting.append, requests.is_about
        requests.most_bytes = thrift.meter.budget.size if thrift.meter else math.inf

    @property
    def comes_first(self) -> bool:
        """Before any other detail, since somebody is waiting for it."""
        return bool(self._requests.waiting)

    def step(self, runs_on: bool, is_link_free: bool, has_unseen: bool) -> bool:
        """Whether any is under way. `has_unseen`: some pictures still lack a preview."""
        for name in [name for name, task in self._tasks.items() if task.done()]:
            self._tasks.pop(name).result()
            self.cleaner.has_news |= name != "cleaning" and self.cleaner.is_active  # it may have spared a file for that
            self._wake.set()
        now, heartbeat, thrift = time.monotonic(), self._heartbeat, self._thrift
        heartbeat.runs_on = runs_on
        if "cleaning" not in self._tasks and (self.cleaner.has_news or now >= self._cleaning_due(runs_on)):
            self._cleaned_at = now
            self._start("cleaning", self.cleaner.clean())
        if not self._tasks.keys() & {"request", "call"}:
            if self.comes_first and not has_unseen and thrift.allows(self._cost_of_request(), True):
                self._start("request", self._requests.answer_next())
            elif is_link_free and now >= heartbeat.due_at:
                if self._dialogue.answers_questions and thrift.allows_call():
                    self._start("call", heartbeat.call(max(USUAL_PATIENCE, self._offers.patience) / 2))
                else:
                    heartbeat.skip()
        self._set_timer(runs_on, now)
        return bool(self._tasks) or self._wake.is_set()

    def on_progress(self) -> None:
        if "request" in self._tasks and self._thrift.must_stop(True):
            self._wake.set()

    async def keep_to_budget(self) -> None:
        if not (meter := self._thrift.meter):
            return
        for name in ("request", "call"):
            if (task := self._tasks.get(name)) and not task.done() and self._thrift.must_stop(name == "request"):
                await cancel(self._tasks.pop(name))
        if meter.is_empty or time.monotonic() >= self._settled_at + _BUDGET_SECONDS:
            meter.settle()
            meter.is_empty, self._settled_at = False, time.monotonic()

    async def aclose(self) -> None:
        if self._timer:
            self._timer.cancel()
        await cancel(*self._tasks.values())

    def _cost_of_request(self) -> float:
        request = self._requests.waiting[0]
        if not request.spec:
            return CALL_BYTES
        return self._thrift.cost_of(max(0, request.spec.size - request.had) or request.spec.size or math.inf)

    def _cleaning_due(self, runs_on: bool) -> float:
        return self._cleaned_at + _LOOK_SECONDS if runs_on and self.cleaner.is_active else math.inf

    def _set_timer(self, runs_on: bool, now: float) -> None:
        if self._timer:
            self._timer.cancel()
        settling = self._settled_at + _BUDGET_SECONDS if self._thrift.meter else math.inf
        dues = [due for due in (self._cleaning_due(runs_on), self._heartbeat.due_at, settling) if now < due < math.inf]
        self._timer = asyncio.get_running_loop().call_later(min(dues) - now, self._wake.set) if dues else None

    def _start(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        self._tasks[name] = task = asyncio.create_task(work)
        task.add_done_callback(lambda task: self._wake.set())
