"""The pictures that `send` has yet to send: each state of each file once."""

import asyncio
from collections.abc import Callable, Sequence

from ..sources.backlog import Backlog, Waiting
from ..sources.card import WaitingFile
from ..sources.folder import FileVersion
from ..sources.outcomes import Outcome, failure, left_out

_FORGET_ABOVE = 1024


class NewFiles:
    def __init__(self, backlog: Backlog) -> None:
        self.backlog = backlog
        self.on_left_out: Callable[[Outcome], None] = lambda outcome: None
        self._taken: dict[object, FileVersion] = {}
        self._forget_at = _FORGET_ABOVE

    async def open(self, skip_existing: bool) -> None:
        present = await self.backlog.open(skip_existing)
        for file, error in (absent := self.backlog.absent()):
            self.on_left_out(failure(file.name, error))
        if skip_existing:
            in_folders = (
                each for each in present if isinstance(each, WaitingFile) and each.source != each.version.path
            )
            self._taken = {each.key: each.version for each in in_folders}
        await self._admit(present)
        if self.backlog.exhausted and not absent:
            raise self.backlog.no_pictures()

    async def next(self) -> Waiting | None:
        """None once there will be no more."""
        while True:
            await self._admit(await self.backlog.arrivals())
            while taken := self.backlog.take():
                if self._is_new(waiting := taken[1]):
                    self._note(waiting)
                    return waiting
            if self.backlog.exhausted:
                return None
            await self.backlog.changed.wait()

    def forget(self, waiting: Waiting) -> None:
        """It was not sent, so any change to it is worth another try."""
        if isinstance(waiting, WaitingFile):
            self._taken.pop(waiting.key, None)

    async def _admit(self, found: Sequence[Waiting]) -> None:
        if found := [each for each in found if self._is_new(each)]:
            outcomes = await asyncio.to_thread(lambda: [isinstance(e, WaitingFile) and left_out(e) for e in found])
            for waiting, outcome in zip(found, outcomes, strict=True):
                if not outcome:
                    self.backlog.add([waiting])
                elif isinstance(waiting, WaitingFile):
                    if waiting.key not in self._taken:
                        self.on_left_out(outcome)
                    self._note(waiting)

    def _is_new(self, waiting: Waiting) -> bool:
        known = isinstance(waiting, WaitingFile) and self._taken.get(waiting.key)
        return not (known and isinstance(waiting, WaitingFile) and known.holds_same(waiting.version))

    def _note(self, waiting: Waiting) -> None:
        if len(self._taken) > self._forget_at:
            self._taken = {key: each for key, each in self._taken.items() if self.backlog.is_listed(key)}
            self._forget_at = 2 * len(self._taken) + _FORGET_ABOVE
        if isinstance(waiting, WaitingFile):
            self._taken[waiting.key] = waiting.version
