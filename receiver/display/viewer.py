"""The local page that shows pictures as they sharpen."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Self

from ...common.errors import printable
from ...common.links.http import NOT_FOUND, Response
from ...common.pictures.picture import Rendered
from ...common.system.runtime import cancel
from .packet_map import Packets, packet_map, progress
from .page import Page, json_response, picture_response
from .player import Screen
from .zooms import Zoomer, Zooms

_MAX_TIMELINES, _MAX_FRAMES, _MAX_SAMPLES, _MAX_SIDE = 24, 40, 400, 2048
_SAMPLE_SECONDS = 0.02

_numbers = itertools.count(1)


class Timeline:
    """One picture on the page."""

    def __init__(self, name: str, received: Callable[[], Packets | None]) -> None:
        self.name, self.frames, self.number = name, dict[int, Response](), next(_numbers)
        self.zoomer: Zoomer | None = None
        self._received: Callable[[], Packets | None] | None = received
        self._started = time.monotonic()
        self._state: dict[str, Any] = {
            "id": self.number,
            "samples": [],
            "frames": [],
            "notes": [],
            "complete": False,
        }

    async def show(self, rendered: Rendered, psnr: float | None = None) -> None:
        seconds = time.monotonic() - self._started
        self.sample()
        response = await asyncio.to_thread(picture_response, rendered.image, _MAX_SIDE)
        frames, number = self._state["frames"], next(_numbers)
        self.frames[number] = response
        frames.append({"id": number, "seconds": seconds, "bytes": rendered.coded_bytes, "psnr": psnr})
        if len(frames) > _MAX_FRAMES:
            self._keep(frames[::-2][::-1])
        self._state.setdefault("first", seconds)
        self.name = rendered.descriptor.name or self.name
        self._state.update(size=rendered.image.size, complete=rendered.complete, lossless=rendered.lossless)

    def finish(self, notes: Iterable[str] = ()) -> None:
        self._state = self.state() | {"notes": list(notes)}
        self._received = None

    def retire(self) -> None:
        """Of a finished picture in the gallery only the last frame is kept."""
        if self._received is None:
            self._keep(self._state["frames"][-1:])

    def sample(self) -> None:
        samples = self._state["samples"]
        received = self._received() if self._received else None
        if received and (count := progress(received)[0]) and (not samples or samples[-1][1] != count):
            samples.append((time.monotonic() - self._started, count))
            if len(samples) > _MAX_SAMPLES:
                del samples[-2::-2]

    def state(self) -> dict[str, Any]:
        self.sample()
        if self._received and (received := self._received()) and progress(received)[0]:
            self._state.update(packet_map(received, self._state["complete"]))
        return self._state | {
            "name": printable(self.name),
            "active": self._received is not None,
            "zooms": bool(self.zoomer),
        }

    def _keep(self, frames: list[dict[str, Any]]) -> None:
        self._state["frames"] = frames
        self.frames = {frame["id"]: self.frames[frame["id"]] for frame in frames}


class Viewer(Page):
    file_name = "viewer.html"

    def __init__(self) -> None:
        super().__init__()
        self.screen: Screen | None = None  # a listener may be sent video too
        self._timelines: deque[Timeline] = deque(maxlen=_MAX_TIMELINES)
        self._zooms = Zooms(lambda number: next((t.zoomer for t in self._timelines if str(t.number) == number), None))

    async def __aenter__(self) -> Self:
        self._sampler = asyncio.create_task(self._sample())
        return await super().__aenter__()

    async def __aexit__(self, *exception: object) -> None:
        await cancel(self._sampler)
        await self._zooms.close()
        await super().__aexit__(*exception)

    @property
    def has_more_to_give(self) -> bool:
        return any(timeline.zoomer for timeline in self._timelines)

    @property
    def is_working(self) -> bool:
        return bool(self._zooms.running)

    def add(self, timeline: Timeline) -> None:
        if timeline not in self._timelines:
            for older in self._timelines:
                older.retire()
            self._timelines.append(timeline)

    async def _sample(self) -> None:
        while True:
            for timeline in self._timelines:
                timeline.sample()
            await asyncio.sleep(_SAMPLE_SECONDS)

    async def answer(self, route: list[str]) -> Response:
        match route:
            case ["state"]:
                return json_response(
                    {
                        "finished": self.finished,
                        "video": bool(self.screen),
                        "pictures": [each.state() for each in self._timelines],
                    }
                )
            case ["frame", number] if number.isdecimal():
                return next((t.frames[int(number)] for t in self._timelines if int(number) in t.frames), NOT_FOUND)
            case ["player"]:
                return self.html("player.html")
            case ["video" | "state", *_] if self.screen:
                return await self.screen.answer(route)
        return self._zooms.answer(route)
