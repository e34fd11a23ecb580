"""In a backlog, the pictures of one scene go one at a time, so that each can be predicted from the one before."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from .sketch import Sketch

_NEIGHBOURS = 12


class Turns:
    def __init__(self) -> None:
        self._recent: deque[tuple[object, Sketch]] = deque(maxlen=_NEIGHBOURS)
        self._sketches, self._loners = dict[object, Sketch](), set[object]()
        self._going: dict[asyncio.Event, Sketch] = {}

    def meet(self, key: object, sketch: Sketch) -> None:
        """A picture that will want a turn."""
        if key not in self._sketches:
            alike = {other for other, its in self._recent if its.is_like(sketch)}
            self._sketches[key] = sketch
            self._loners.difference_update(alike)
            self._loners.update([] if alike else [key])
            self._recent.append((key, sketch))

    def take(self, key: object) -> tuple[Sketch | None, bool]:
        """Its sketch, and whether it is like none of several others, and so not worth keeping as a reference."""
        is_loner = key in self._loners and len(self._recent) > 2
        self._loners.discard(key)
        return self._sketches.pop(key, None), is_loner

    @asynccontextmanager
    async def turn(self, sketch: Sketch | None) -> AsyncIterator[None]:
        if not sketch:
            yield
            return
        before, done = [event for event, its in self._going.items() if its.is_like(sketch)], asyncio.Event()
        self._going[done] = sketch
        try:
            for event in before:
                await event.wait()
            yield
        finally:
            del self._going[done]
            done.set()
