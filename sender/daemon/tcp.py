"""The sender's TCP side: one request, answered by the coding's prefix."""

import asyncio
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from ...common.links.tcp import framed, read_frame
from ...common.system.runtime import cancel
from ...common.wire.frame import TOKEN_BYTES
from ...common.wire.keys import Role, Sealer
from ...common.wire.messages import Code, Data, Flag, Notice, Request, Status
from ...common.wire.segments import Piece, StreamInfo
from ..settings import Settings
from ..transfer.admission import Usage
from ..transfer.core import SenderCore
from ..transfer.payload import Payload
from ..transfer.refusal import Refusal
from ..transfer.source import Demand
from .query_resolver import Job, QueryResolver

_PIECE_BYTES = 1400  # about a segment, so that a stalled stream shows all that came
_PIECES_BETWEEN_YIELDS = 64
_HEARTBEAT_SECONDS = 2.0
_REFUSAL_PATIENCE = 1.0


class TcpService:
    def __init__(self, core: SenderCore, resolver: QueryResolver, settings: Settings, key: bytes | None) -> None:
        self.connections = Usage()
        self._core, self._resolver, self._settings, self._key = core, resolver, settings, key
        self._tasks: set[asyncio.Task[None]] = set()
        self._streams = Usage()

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if not (address := writer.get_extra_info("peername")) or len(self._tasks) >= 2 * self._settings.max_connections:
            writer.transport.abort()  # no room even to say no
            return
        task = asyncio.create_task(self._serve(reader, writer, self._core.admission.client_of(address)))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        await cancel(*self._tasks)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, client: str) -> None:
        limits = self._settings
        refusal = self.connections.refusal(
            client, 1, limits.max_client_connections, limits.max_connections, "connections"
        )
        share = 0 if refusal else 1
        self.connections.add(client, share)
        try:
            with suppress(OSError, EOFError):
                async with asyncio.timeout(_REFUSAL_PATIENCE if refusal else limits.idle_timeout):
                    request = self._core.reader.open(await read_frame(reader))
                if isinstance(request, Notice):
                    writer.write(framed(request.to_bytes()))
                elif (
                    isinstance(request, Request)
                    and request.query
                    and (refusal or await self._is_live(request, reader, writer))
                ):
                    await self._answer(request, writer, client, refusal)
                writer.close()
                async with asyncio.timeout(limits.idle_timeout):
                    await writer.wait_closed()
        finally:
            self.connections.add(client, -share)
            writer.transport.abort()

    async def _is_live(self, request: Request, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Rather than a recording: only a holder of the key can repeat a challenge. Releases before 1.2 answer none."""
        if not self._key or not request.flags & Flag.ATTENTIVE:
            return True
        challenge = Status(request.transfer, request.serial, Code.TOKEN, token=os.urandom(TOKEN_BYTES))
        writer.write(framed(Sealer(self._key, Role.SENDER).seal(challenge.to_bytes())))
        async with asyncio.timeout(self._settings.idle_timeout):
            answer = self._core.reader.open(await read_frame(reader))
        return isinstance(answer, Request) and answer.token == challenge.token

    async def _answer(
        self, request: Request, writer: asyncio.StreamWriter, client: str, refusal: Refusal | None
    ) -> None:
        admission, counts, sealer = self._core.admission, self._core.counts, Sealer(self._key, Role.SENDER)

        def send(message: Data | Piece | Status) -> None:
            if writer.is_closing():
                raise ConnectionResetError
            data = framed(sealer.seal(message.to_bytes()))
            counts["bytes_sent"] += len(data)
            writer.write(data)

        if not (refusal := refusal or admission.admit(client, time.monotonic())):
            counts["transfers_started"] += 1
            try:
                outcome = await self._obtain(request, client, send)
                if isinstance(outcome, Refusal):
                    refusal = outcome
                elif not (refusal := outcome.tcp_refusal or admission.hold(client, outcome)):
                    try:
                        await self._stream(request, outcome, writer, client, send)
                    finally:
                        admission.release(client, outcome)
                    counts["transfers_finished"] += 1
            finally:
                admission.leave(client)
        if refusal:
            counts["refusals"] += 1
            send(Status(request.transfer, request.serial, refusal.code, text=refusal.text))

    async def _obtain(self, request: Request, client: str, send: Callable[[Status], None]) -> Payload | Refusal:
        outcome = self._resolver.obtain(Demand.of(request), request, client)
        if not isinstance(outcome, Job):
            return outcome
        while not outcome.task.done():
            send(Status(request.transfer, request.serial, Code.CODING))
            await asyncio.wait([outcome.task], timeout=_HEARTBEAT_SECONDS)
        return outcome.task.result()

    async def _stream(
        self,
        request: Request,
        payload: Payload,
        writer: asyncio.StreamWriter,
        client: str,
        send: Callable[[Data | Piece | Status], None],
    ) -> None:
        self._streams.add(client, 1)
        try:
            for count, message in enumerate((_segments if payload.stream else _prefix)(request, payload), 1):
                send(message)
                if self._settings.rate:
                    await asyncio.sleep(8 * _PIECE_BYTES * self._streams[client] / self._settings.rate)
                if count % _PIECES_BETWEEN_YIELDS == 0:
                    async with asyncio.timeout(self._settings.idle_timeout):
                        await writer.drain()
                    await asyncio.sleep(0)
        finally:
            self._streams.add(client, -1)


def _prefix(request: Request, payload: Payload) -> Iterator[Data | Piece | Status]:
    yield Status(request.transfer, request.serial, Code.SENDING, payload.picture_id, len(payload.prefix))
    start = request.start if request.picture_id == payload.picture_id else 0
    for offset in range(start, len(payload.prefix), _PIECE_BYTES):
        yield Data(request.transfer, offset, b"", payload.prefix[offset : offset + _PIECE_BYTES])


def _segments(request: Request, payload: Payload) -> Iterator[Data | Piece | Status]:
    info: StreamInfo | None = payload.info_for(request)
    for start, end in payload.wanted_by(request):
        for offset in range(start, end, _PIECE_BYTES):
            data = payload.stream[offset : min(end, offset + _PIECE_BYTES)]
            yield Piece(request.transfer, 0, payload.picture_id, offset, data, info=info)
            info = None
    yield Status(request.transfer, request.serial, Code.SENT, payload.picture_id)
