"""A local web page. It lies under a secret path, so that neither other users nor other sites can read it."""

import asyncio
import io
import json
import secrets
import time
import webbrowser
from contextlib import suppress
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path
from typing import Any, Self

from PIL import Image

from ...common.errors import ImageError
from ...common.links.address import Endpoint
from ...common.links.http import NOT_FOUND, Request, Response, serve_http
from ...common.pictures import image_in
from ...common.pictures.colour import for_display
from ...common.spec import Spec
from ...common.system.process import has_display
from ...common.system.runtime import until

_BROWSER_PATIENCE, _LINGER_SECONDS = 6.0, 30.0
_IDLE_SECONDS, _BACKGROUND_TAB_SECONDS, _RELOAD_SECONDS = 12.0, 90.0, 2.0
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; "
    "img-src 'self' blob: data:; connect-src 'self'; frame-ancestors 'none'"
)
_FORBIDDEN = Response(b"only the page itself may ask that\n", status=HTTPStatus.FORBIDDEN)


def picture_response(image: Image.Image, side: int, quality: int = 94) -> Response:
    if (factor := -(-max(image.size) // side)) > 1:
        image = image.resize((-(-image.width // factor), -(-image.height // factor)), Image.Resampling.BOX)
    shown, out = for_display(image).copy(), io.BytesIO()
    if shown.mode in ("LA", "RGBA") or max(shown.size) < 256:
        shown.save(out, "PNG", compress_level=1)
        return Response(out.getvalue(), "image/png")
    shown.save(out, "JPEG", quality=quality, subsampling=0)
    return Response(out.getvalue(), "image/jpeg")


def file_response(path: Path, side: int) -> Response:
    """It blocks."""
    try:
        picture = image_in.load(path, Spec(max_side=side))
        picture.descriptor.annotate(picture.image)
        return picture_response(picture.image, side, 90)
    except ImageError:  # it was moved away, or is an original that cannot be shown
        return NOT_FOUND


def json_response(value: Any) -> Response:
    return Response(json.dumps(value).encode(), "application/json")


def new_secret() -> str:
    return secrets.token_urlsafe(12)


def _is_own_post(request: Request) -> bool:
    """Even a site that had the secret could not send JSON without a preflight, which is refused."""
    headers = request.headers
    is_ours = headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
    return request.method == "POST" and is_ours and headers.get("Content-Type") == "application/json"


class Page:
    file_name: str

    def __init__(self, endpoint: Endpoint | None = None, secret: str = "") -> None:
        self.finished = False
        self._endpoint, self._root = endpoint or Endpoint("127.0.0.1", 0), f"/{secret or new_secret()}/"
        self._opened, self._collected = asyncio.Event(), asyncio.Event()
        self._open_until = self._used_at = 0.0

    async def __aenter__(self) -> Self:
        self._server = await serve_http(self._endpoint, self._respond)
        host = (
            "127.0.0.1"
            if self._endpoint.host == "0.0.0.0"
            else "::1"
            if self._endpoint.host == "::"
            else self._endpoint.host
        )
        self.url = f"http://{Endpoint(host, self._server.port)}{self._root}"
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._server.aclose()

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

    async def act(self, route: list[str], body: bytes) -> Response:
        """For a POST from the page itself."""
        return NOT_FOUND

    async def _respond(self, request: Request) -> Response:
        path = request.path
        if not secrets.compare_digest(path[: len(self._root)].encode(errors="replace"), self._root.encode()):
            return NOT_FOUND
        route, now = path[len(self._root) :].split("/"), time.monotonic()
        if request.method != "GET":
            return await self.act(route, request.body) if _is_own_post(request) else _FORBIDDEN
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
        for shared in ("shared.css", "tiles.css", "shared.js"):
            page = page.replace(f"/* {shared} */".encode(), folder.joinpath(shared).read_bytes())
        return Response(page, "text/html; charset=utf-8", headers=(("Content-Security-Policy", _POLICY),))
