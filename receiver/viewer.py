"""The local page that shows pictures as they sharpen."""

import asyncio
import io
import itertools
import json
import secrets
import time
import webbrowser
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib.resources import files
from typing import Any, Self

from PIL import Image

from ..common.errors import printable
from ..common.links.address import Endpoint
from ..common.links.http import NOT_FOUND, Response, serve_http
from ..common.pictures.colour import for_display
from ..common.pictures.picture import Rendered
from ..common.system.process import has_display
from ..common.system.runtime import cancel, until
from .packet_map import Packets, packet_map, progress

_MAX_TIMELINES, _MAX_FRAMES, _MAX_SAMPLES, _MAX_SIDE = 24, 40, 400, 2048
_SAMPLE_SECONDS = 0.02
_BROWSER_PATIENCE, _LINGER_SECONDS = 6.0, 30.0
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src blob: data:; connect-src 'self'"
)

_numbers = itertools.count(1)


class Timeline:
    """One picture on the page."""

    def __init__(self, name: str, received: Callable[[], Packets | None]) -> None:
        self.name, self.frames = name, dict[int, Response]()
        self._received: Callable[[], Packets | None] | None = received
        self._started = time.monotonic()
        self._state: dict[str, Any] = {
            "id": next(_numbers),
            "samples": [],
            "frames": [],
            "notes": [],
            "complete": False,
        }

    async def show(self, rendered: Rendered, psnr: float | None = None) -> None:
        seconds = time.monotonic() - self._started
        self.sample()
        response = await asyncio.to_thread(_frame, rendered.image)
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
        return self._state | {"name": printable(self.name), "active": self._received is not None}

    def _keep(self, frames: list[dict[str, Any]]) -> None:
        self._state["frames"] = frames
        self.frames = {frame["id"]: self.frames[frame["id"]] for frame in frames}


def _frame(image: Image.Image) -> Response:
    if (factor := -(-max(image.size) // _MAX_SIDE)) > 1:
        image = image.resize((-(-image.width // factor), -(-image.height // factor)), Image.Resampling.BOX)
    shown, out = for_display(image).copy(), io.BytesIO()
    if shown.mode in ("LA", "RGBA") or max(shown.size) < 256:
        shown.save(out, "PNG", compress_level=1)
        return Response(out.getvalue(), "image/png")
    shown.save(out, "JPEG", quality=94, subsampling=0)
    return Response(out.getvalue(), "image/jpeg")


class Viewer:
    """On loopback, under a secret path, so that neither other users nor other sites can read it."""

    def __init__(self) -> None:
        self._timelines: deque[Timeline] = deque(maxlen=_MAX_TIMELINES)
        self._root = f"/{secrets.token_urlsafe(12)}/"
        self._finished = False
        self._opened, self._collected = asyncio.Event(), asyncio.Event()

    async def __aenter__(self) -> Self:
        self._server = await serve_http(Endpoint("127.0.0.1", 0), self._respond)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}{self._root}"
        self._sampler = asyncio.create_task(self._sample())
        return self

    async def __aexit__(self, *exception: object) -> None:
        await cancel(self._sampler)
        self._server.close()

    async def open_browser(self) -> None:
        """Waits a little for the page, so that the first pictures are seen."""
        if has_display():
            asyncio.get_running_loop().run_in_executor(None, webbrowser.open, self.url)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._opened.wait(), _BROWSER_PATIENCE)

    async def linger(self, stop: asyncio.Event) -> None:
        """Until the page holds everything; it then works without us."""
        self._finished = True

        async def collected() -> None:
            await self._collected.wait()

        await until(stop, collected(), _LINGER_SECONDS)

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

    async def _respond(self, path: str) -> Response:
        if not secrets.compare_digest(path[: len(self._root)].encode(), self._root.encode()):
            return NOT_FOUND
        name = path[len(self._root) :]
        if not name:
            page = files(__package__).joinpath("viewer.html").read_bytes()
            return Response(page, "text/html; charset=utf-8", headers=(f"Content-Security-Policy: {_POLICY}",))
        if name == "state":
            self._opened.set()
            state = {"finished": self._finished, "pictures": [timeline.state() for timeline in self._timelines]}
            return Response(json.dumps(state).encode(), "application/json")
        if name == "collected" and self._finished:
            self._collected.set()
            return Response(b"")
        frames = (
            frame
            for timeline in self._timelines
            for number, frame in timeline.frames.items()
            if name == f"frame/{number}"
        )
        return next(frames, NOT_FOUND)
