"""HTTP for the pages and the metrics, by aiohttp, which is loaded only when one is served."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

from .address import Endpoint, cannot_listen

_MOST_BODY_BYTES, _CLOSING_SECONDS = 4096, 0.2
_USUAL_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


class Request(NamedTuple):
    method: str
    path: str
    headers: Mapping[str, str]
    body: bytes


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    headers: tuple[tuple[str, str], ...] = ()


class HttpServer(NamedTuple):
    port: int
    aclose: Callable[[], Awaitable[None]]


NOT_FOUND = Response(b"not found\n", status=HTTPStatus.NOT_FOUND)


async def serve_http(endpoint: Endpoint, respond: Callable[[Request], Awaitable[Response]]) -> HttpServer:
    from aiohttp import web

    async def answer(given: Any) -> web.Response:
        if (given.content_length or 0) > _MOST_BODY_BYTES:
            return web.Response(status=HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        response = await respond(Request(given.method, given.path, given.headers, await given.read()))
        headers = _USUAL_HEADERS | {"Content-Type": response.content_type} | dict(response.headers)
        return web.Response(body=response.body, status=response.status, headers=headers)

    (log := logging.getLogger("aiohttp.stillwire")).setLevel(logging.CRITICAL)  # or any junk would print a traceback
    runner = web.ServerRunner(web.Server(answer, logger=log, access_log=None), shutdown_timeout=_CLOSING_SECONDS)
    await runner.setup()
    try:
        await web.TCPSite(runner, endpoint.host, endpoint.port).start()
    except OSError as error:
        await runner.cleanup()
        raise cannot_listen(endpoint, error) from None
    return HttpServer(runner.addresses[0][1], runner.cleanup)
