"""A local web page. It is on loopback, under a secret path, so that neither other users nor other sites can read it."""

import asyncio
import io
import json
import secrets
import time
import webbrowser
from contextlib import suppress
from importlib.resources import files
from typing import Any, Self

from PIL import Image

from ...common.links.address import Endpoint
from ...common.links.http import NOT_FOUND, Response, serve_http
from ...common.pictures.colour import for_display
from ...common.system.process import has_display
from ...common.system.runtime import until

_BROWSER_PATIENCE, _LINGER_SECONDS = 6.0, 30.0
_IDLE_SECONDS, _BACKGROUND_TAB_SECONDS, _RELOAD_SECONDS = 12.0, 90.0, 2.0
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; "
    "img-src 'self' blob: data:; connect-src 'self'"
)


def picture_response(image: Image.Image, side: int, quality: int = 94) -> Response:
    if (factor := -(-max(image.size) // side)) > 1:
        image = image.resize((-(-image.width // factor), -(-image.height // factor)), Image.Resampling.BOX)
    shown, out = for_display(image).copy(), io.BytesIO()
    if shown.mode in ("LA", "RGBA") or max(shown.size) < 256:
        shown.save(out, "PNG", compress_level=1)
        return Response(out.getvalue(), "image/png")
    shown.save(out, "JPEG", quality=quality, subsampling=0)
    return Response(out.getvalue(), "image/jpeg")


def json_response(value: Any) -> Response:
    return Response(json.dumps(value).encode(), "application/json")


class Page:
    file_name: str

    def __init__(self) -> None:
        self.finished = False
        self._root = f"/{secrets.token_urlsafe(12)}/"
        self._opened, self._collected = asyncio.Event(), asyncio.Event()
        self._open_until = self._used_at = 0.0

    async def __aenter__(self) -> Self:
        self._server = await serve_http(Endpoint("127.0.0.1", 0), self._respond)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}{self._root}"
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._server.close()

    @property
    def has_more_to_give(self) -> bool:
        """Whether the page would lose something if we ended now."""
        return False

    @property
    def is_working(self) -> bool:
        return False

    async def open_browser(self) -> None:
        """Waits a little for the page, so that the first pictures are seen."""
        if has_display():
            asyncio.get_running_loop().run_in_executor(None, webbrowser.open, self.url)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._opened.wait(), _BROWSER_PATIENCE)

    async def linger(self, stop: asyncio.Event, attended: bool = False) -> None:
        """Until the page holds everything. Then, if it can ask for more, while it is in use, or if `attended` open."""
        self.finished = True

        async def wanted() -> None:
            async with asyncio.timeout(_LINGER_SECONDS):
                await self._collected.wait()
            self._used_at = time.monotonic()
            while self.has_more_to_give:
                now = time.monotonic()
                self._used_at = now if attended or self.is_working else self._used_at
                if now > self._used_at + _IDLE_SECONDS or (now > self._open_until and not self.is_working):
                    return
                await asyncio.sleep(0.1)

        with suppress(TimeoutError):
            await until(stop, wanted())

    async def answer(self, route: list[str]) -> Response:
        return NOT_FOUND

    async def _respond(self, path: str) -> Response:
        if not secrets.compare_digest(path[: len(self._root)].encode(), self._root.encode()):
            return NOT_FOUND
        route, now = path[len(self._root) :].split("/"), time.monotonic()
        if route == [""]:
            return self.html(self.file_name)
        if route[0] == "state":
            self._opened.set()
            self._open_until = now + _BACKGROUND_TAB_SECONDS
        elif route[0] == "closed":
            self._open_until = now + _RELOAD_SECONDS
        elif route[0] == "used":
            self._used_at = now
        elif route[0] == "collected" and self.finished:
            self._collected.set()
        return Response(b"") if route[0] in ("closed", "used", "collected") else await self.answer(route)

    def html(self, file_name: str) -> Response:
        folder = files(__package__).joinpath("pages")
        page = folder.joinpath(file_name).read_bytes()
        for shared in ("shared.css", "shared.js"):
            page = page.replace(f"/* {shared} */".encode(), folder.joinpath(shared).read_bytes())
        return Response(page, "text/html; charset=utf-8", headers=(f"Content-Security-Policy: {_POLICY}",))
