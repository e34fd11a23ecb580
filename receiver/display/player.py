"""The local page that plays live video, and the figures that go with it."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from PIL import Image

from ...common.errors import printable
from ...common.links.http import NOT_FOUND, Response
from .page import Page, json_response, picture_response

_WINDOW_SECONDS, _WAIT_SECONDS, _MAX_SIDE = 3.0, 1.0, 2160


class Sample(NamedTuple):
    """At one frame. The counts are totals."""

    at: float
    delay: float | None
    packets_sent: int
    packets_received: int
    bytes_received: int


class VideoMeter:
    def __init__(self) -> None:
        self.frames = 0
        self._samples: deque[Sample] = deque()

    def note(self, sample: Sample) -> None:
        self.frames += 1
        self._samples.append(sample)
        while len(self._samples) > 2 and sample.at - self._samples[1].at > _WINDOW_SECONDS:
            self._samples.popleft()

    def figures(self, now: float) -> dict[str, Any]:
        """Over the last few seconds."""
        if len(self._samples) < 2:
            return {"frames": self.frames, "frames_per_second": None, "delay_s": None, "loss": None, "bit_rate": None}
        first, last = self._samples[0], self._samples[-1]
        seconds, sent = max(now - first.at, 0.001), last.packets_sent - first.packets_sent
        return {
            "frames": self.frames,
            "frames_per_second": round((len(self._samples) - 1) / seconds, 1),
            "delay_s": last.delay and round(last.delay, 3),
            "loss": round(max(0.0, 1 - (last.packets_received - first.packets_received) / sent), 3) if sent else 0.0,
            "bit_rate": round(8 * (last.bytes_received - first.bytes_received) / seconds),
        }


class Screen:
    """The newest frame, for a page to ask for."""

    def __init__(self, name: str) -> None:
        self.name, self.meter = printable(name), VideoMeter()
        self._image: Image.Image | None = None
        self._shown_at, self._changed = 0.0, asyncio.Event()

    def show(self, image: Image.Image, sample: Sample) -> None:
        self.meter.note(sample)
        self._image, self._shown_at = image, sample.at
        self._changed.set()
        self._changed = asyncio.Event()

    async def answer(self, route: list[str]) -> Response:
        match route:
            case ["state", "video", after]:
                with suppress(TimeoutError):
                    if after == str(self.meter.frames):
                        await asyncio.wait_for(self._changed.wait(), _WAIT_SECONDS)
                now = time.monotonic()
                return json_response({"name": self.name, "still_s": now - self._shown_at, **self.meter.figures(now)})
            case ["video", _] if self._image:
                return await asyncio.to_thread(picture_response, self._image, _MAX_SIDE, 92)
        return NOT_FOUND


class Player(Page):
    file_name = "player.html"

    def __init__(self, screen: Screen) -> None:
        super().__init__()
        self._screen = screen

    async def answer(self, route: list[str]) -> Response:
        return await self._screen.answer(route)
