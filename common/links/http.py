"""Just enough HTTP for the viewer and the metrics: GET, one request for each connection."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

from .address import Endpoint, cannot_listen

_PATIENCE_SECONDS = 30


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    headers: tuple[str, ...] = ()


NOT_FOUND = Response(b"not found\n", status=HTTPStatus.NOT_FOUND)


async def serve_http(endpoint: Endpoint, respond: Callable[[str], Awaitable[Response]]) -> asyncio.Server:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, EOFError, ValueError, asyncio.LimitOverrunError, asyncio.CancelledError):
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    method, target, _ = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split(" ", 2)
                    response = await respond(target.partition("?")[0]) if method == "GET" else NOT_FOUND
                    head = (
                        f"HTTP/1.1 {response.status.value} {response.status.phrase}",
                        f"Content-Type: {response.content_type}",
                        f"Content-Length: {len(response.body)}",
                        "Cache-Control: no-store",
                        "X-Content-Type-Options: nosniff",
                        "Connection: close",
                        *response.headers,
                    )
                    writer.write("\r\n".join([*head, "", ""]).encode() + response.body)
                    await writer.drain()
        finally:
            writer.close()

    try:
        return await asyncio.start_server(answer, endpoint.host, endpoint.port)
    except OSError as error:
        raise cannot_listen(endpoint, error) from None
