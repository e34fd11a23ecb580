"""Getting the bytes of one picture by whichever transports the mode calls for."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from ..common.errors import StillwireError, TransferError
from ..common.spec import DEFAULT_PACKET_SIZE, MIN_PACKET_SIZE, Spec
from ..common.system.runtime import cancel
from ..common.wire.messages import Query, Want
from ..common.wire.packet import Received
from .connection import Connection
from .download import Download
from .errors import NoAnswer
from .tcp import Prefix

log = logging.getLogger("stillwire.receiver")

_FALLBACK_SECONDS = 1.5
_THUMBNAIL_BYTES = 4000
_SMALLER_SIZES = (DEFAULT_PACKET_SIZE, 512, 256, MIN_PACKET_SIZE)


@dataclass(frozen=True)
class Transport:
    mode: str | None = None  # None: UDP, or TCP if UDP is blocked
    loss_hint: float | None = None
    patience: float = 15.0
    record: Callable[[bytes], None] | None = None


class Retrieval:
    def __init__(self, connection: Connection, query: Query, transport: Transport, unless: int = 0) -> None:
        self.connection, self.query = connection, query
        self.downloads: list[Download] = []  # one for each packet size tried
        self.thumbnail: Download | None = None
        self.prefix = Prefix()
        self.mode = transport.mode or "udp"
        self.notes: list[str] = []
        self.changed = asyncio.Event()
        self._transport, self._unless = transport, unless
        self._thumbnail_task: asyncio.Task[None] | None = None

    @property
    def received(self) -> Received | None:
        return next((download.received for download in reversed(self.downloads) if download.received), None)

    @property
    def picture_id(self) -> int:
        return self.received.identity.picture_id if self.received else self.prefix.picture_id

    @property
    def usable_prefix(self) -> bytes:
        return bytes(self.prefix.data) if self.prefix.picture_id == self.picture_id else b""

    async def run(self) -> None:
        """Returns when nothing more will come."""
        try:
            if self.mode == "tcp":
                await self._all_over_tcp()
            elif self.mode == "hybrid":
                await self._over_both()
            elif self._transport.mode:
                await self._over_udp()
            else:
                await self._over_either()
        finally:
            await cancel(self._thumbnail_task)

    async def _over_udp(self) -> None:
        while True:
            download = Download(
                self.query,
                self.connection.route,
                self.connection.seal_bytes,
                time.monotonic(),
                self._transport.loss_hint,
                self._unless,
            )
            self.downloads.append(download)
            await self.connection.run(download, self._on_packet, self._transport.patience)
            if not download.too_large:
                return
            size = self.query.spec.packet_size
            if not (smaller := next((each for each in _SMALLER_SIZES if each < size), 0)):
                raise TransferError(f"{self.connection.endpoint} answers, but none of its packets arrive")
            self._say(f"datagrams of {size} bytes do not get through; trying {smaller}")
            self.query = replace(self.query, spec=replace(self.query.spec, packet_size=smaller))

    async def _over_tcp(self, query: Query) -> None:
        await self.connection.tcp.stream(query, self.prefix, self.changed.set, self._transport.patience)

    async def _all_over_tcp(self) -> None:
        spec = replace(self.query.spec, tcp_share=1.0, single_shot=False, packet_size=DEFAULT_PACKET_SIZE)
        await self._over_tcp(replace(self.query, spec=spec))

    async def _over_either(self) -> None:
        """TCP joins the race only after UDP has had a fair start, and the first to be answered wins."""
        udp, heard = asyncio.create_task(self._over_udp()), asyncio.create_task(self.connection.heard.wait())
        tcp = answered = None
        try:
            await asyncio.wait([udp, heard], timeout=_FALLBACK_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            if not self.connection.heard.is_set() and (not udp.done() or isinstance(udp.exception(), NoAnswer)):
                tcp, answered = (
                    asyncio.create_task(self._all_over_tcp()),
                    asyncio.create_task(self.prefix.answered.wait()),
                )
                await asyncio.wait([heard, tcp, answered], return_when=asyncio.FIRST_COMPLETED)
                unanswered = tcp.done() and isinstance(tcp.exception(), NoAnswer) and not self.prefix.answered.is_set()
                if not self.connection.heard.is_set() and not unanswered:
                    await cancel(udp)
                    self.mode = "tcp"
                    self._say(f"no answer from {self.connection.endpoint} over UDP, which may be blocked; using TCP")
                    return await tcp
                await cancel(tcp)
                self.prefix = Prefix()
            return await udp
        finally:
            await cancel(udp, heard, tcp, answered)

    async def _over_both(self) -> None:
        if self.query.spec.scheme != "layered":  # their UDP part is a residual, which alone shows nothing
            self._ask_for_thumbnail()
        tcp = asyncio.create_task(self._over_tcp(self.query))
        try:
            try:
                await self._over_udp()
            except NoAnswer:
                await asyncio.wait([tcp])
                raise
            await tcp
            if self.received and self.prefix.picture_id != self.picture_id:  # the file or the packet size changed
                self.prefix = Prefix(self.picture_id)
                await self._over_tcp(self.query)
        finally:
            await cancel(tcp)

    def _on_packet(self, packet: bytes | None) -> None:
        if packet:
            self.changed.set()
            if self._transport.record:
                self._transport.record(packet)
        elif self.downloads[-1].slow:
            self._ask_for_thumbnail()

    def _ask_for_thumbnail(self) -> None:
        if self._thumbnail_task is None and self.query.want == Want.PICTURE:
            self._thumbnail_task = asyncio.create_task(self._fetch_thumbnail())

    async def _fetch_thumbnail(self) -> None:
        asked = self.query.spec
        size = min(asked.size or _THUMBNAIL_BYTES, _THUMBNAIL_BYTES)
        spec = Spec(packet_size=asked.packet_size, size=size, max_side=asked.max_side, thumbnail=True)
        with suppress(StillwireError):  # the picture itself will report whatever is wrong
            self.thumbnail = Download(
                replace(self.query, spec=spec), self.connection.route, self.connection.seal_bytes, time.monotonic()
            )
            await self.connection.run(
                self.thumbnail,
                lambda packet: self.changed.set() if packet else None,
                self._transport.patience,
            )

    def _say(self, note: str) -> None:
        self.notes.append(note)
        log.warning(note)
