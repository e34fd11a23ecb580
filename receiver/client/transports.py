"""Getting the bytes of one picture by whichever transports the mode calls for."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...common.errors import NoAnswer, StillwireError, TransferError
from ...common.schemes.in_order import Packetiser
from ...common.spec import DEFAULT_PACKET_SIZE, Spec
from ...common.system.runtime import cancel
from ...common.wire.messages import Data, Query, Want
from ...common.wire.packet import Received
from ...common.wire.stream import PartialStream
from ..transfer.assembly import Assembly
from ..transfer.download import Download, has_room_for_gaps
from ..transfer.patience import Patience
from .connection import Connection
from .tcp import Prefix

log = logging.getLogger("stillwire.receiver")

# How long UDP has to itself.
_BLOCKED_SECONDS, _FALLBACK_SECONDS, _FALLBACK_RTTS = 0.3, 1.5, 4
_UNKNOWN_LINK_SECONDS, _SLOW_LINK_SECONDS, _FALLBACK_PACKETS = 4.0, 15.0, 2
_THUMBNAIL_BYTES, _THUMBNAIL_SECONDS = 4000, 1.0


@dataclass(frozen=True)
class TransportOptions:
    mode: str | None = None  # None: UDP, or TCP if UDP is blocked
    loss_hint: float | None = None
    patience: Patience = field(default_factory=Patience)
    record: Callable[[bytes], None] | None = None


class Manner(NamedTuple):
    preview: bool = False  # only the start of the picture is wanted
    among_others: bool = False  # they share the link, and keep it busy


WHOLE_AND_ALONE = Manner()


def comes_in_order(spec: Spec) -> bool:
    """Whether a picture comes over UDP as a stream, rather than as multiple descriptions."""
    return spec.scheme == "layered" and not spec.single_shot and not spec.tcp_share


class Transports:
    def __init__(
        self,
        connection: Connection,
        query: Query,
        transport: TransportOptions,
        assembly: Assembly | None = None,
        unless: int = 0,
        manner: Manner = WHOLE_AND_ALONE,
    ) -> None:
        self.connection, self._asked_size = connection, query.spec.packet_size
        size = connection.route.size_limit.fitting(self._asked_size)
        self.query = replace(query, spec=replace(query.spec, packet_size=size))
        self.assembly = assembly or Assembly()
        self.manner, self.assembly.preview_only = manner, manner.preview
        self.downloads: list[Download] = []  # one for each packet size tried
        self.thumbnail: Download | None = None
        self.prefix = Prefix()
        self.mode = transport.mode or "udp"
        self.ends_at: float | None = None  # a time.monotonic() after which nothing more is wanted
        self.notes: list[str] = []
        self.changed, self.begun = asyncio.Event(), asyncio.Event()
        self._transport, self._unless = transport, unless
        self._thumbnail_task: asyncio.Task[None] | None = None
        self._packetiser = Packetiser()

    @property
    def received(self) -> Received | PartialStream | None:
        packets = next((download.received for download in reversed(self.downloads) if download.received), None)
        return packets or self.assembly.stream

    @property
    def picture_id(self) -> int:
        if isinstance(received := self.received, Received):
            return received.identity.picture_id
        return received.picture_id if received else self.prefix.picture_id

    @property
    def usable_prefix(self) -> bytes:
        return bytes(self.prefix.data) if self.prefix.picture_id == self.picture_id else b""

    async def run(self) -> None:
        """Returns when nothing more will come."""
        try:
            await self._by_mode()
            reused = self.assembly.complete and self.assembly.bytes_reused
            if reused and await asyncio.to_thread(self.assembly.discard_if_wrong):
                await self._by_mode()
        finally:
            await cancel(self._thumbnail_task)

    async def _by_mode(self) -> None:
        if self.mode == "tcp":
            await self._all_over_tcp()
        elif self.mode == "hybrid":
            await self._over_both()
        elif self.manner.among_others and self.connection.route.udp_blocked and not self._transport.mode:
            self.mode = "tcp"
            await self._all_over_tcp()
        elif self._transport.mode:
            await self._over_udp()
        else:
            await self._over_either()

    async def _over_udp(self) -> None:
        limit, asked = self.connection.route.size_limit, self._asked_size
        while True:
            self.query = replace(self.query, spec=replace(self.query.spec, packet_size=(size := limit.fitting(asked))))
            download = self._download(self.query, self.assembly, self._unless, asked)
            self.downloads.append(download)
            await self.connection.run(download, self._on_message, self._transport.patience)
            if download.too_large:
                if limit.fitting(asked) >= size:
                    raise TransferError(f"{self.connection.endpoint} answers, but none of its packets arrive")
                self._say(f"datagrams of {size} bytes do not get through; trying {limit.size}")
            elif not download.is_outgrown:
                return

    def _download(self, query: Query, assembly: Assembly, unless: int = 0, asked_size: int = 0) -> Download:
        route, seal_bytes = self.connection.route, self.connection.seal_bytes
        in_order = comes_in_order(query.spec) and has_room_for_gaps(query, seal_bytes, assembly)
        hint = self._transport.loss_hint
        return Download(
            query,
            route,
            seal_bytes,
            time.monotonic(),
            assembly if in_order else None,
            hint,
            unless,
            self.ends_at,
            self.manner.among_others,
            asked_size,
        )

    async def _over_tcp(self, query: Query, assembly: Assembly | None = None) -> None:
        await self.connection.tcp.stream(query, self.prefix, assembly, self._on_progress, self._transport.patience)

    async def _all_over_tcp(self) -> None:
        spec = replace(self.query.spec, tcp_share=1.0, single_shot=False, packet_size=DEFAULT_PACKET_SIZE)
        await self._over_tcp(replace(self.query, spec=spec), self.assembly)

    async def _over_either(self) -> None:
        """TCP joins the race only after UDP has had a fair start, and the first to be answered wins."""
        connection = self.connection
        udp, heard = asyncio.create_task(self._over_udp()), asyncio.create_task(connection.heard.wait())
        tcp = answered = None
        try:
            await self._give_udp_its_start([udp, heard])
            if not connection.heard.is_set() and (not udp.done() or isinstance(udp.exception(), NoAnswer)):
                tcp = asyncio.create_task(self._all_over_tcp())
                answered = asyncio.create_task(self.prefix.answered.wait())
                await asyncio.wait([heard, tcp, answered], return_when=asyncio.FIRST_COMPLETED)
                unanswered = tcp.done() and isinstance(tcp.exception(), NoAnswer) and not self.prefix.answered.is_set()
                if not connection.heard.is_set() and not unanswered:
                    await cancel(udp)
                    self.mode, connection.route.udp_blocked = "tcp", True
                    self._say(f"no answer from {connection.endpoint} over UDP, which may be blocked; using TCP")
                    return await tcp
                await cancel(tcp)
                self.prefix = Prefix()
            return await udp
        finally:
            await cancel(udp, heard, tcp, answered)

    async def _give_udp_its_start(self, endings: "list[asyncio.Task[Any]]") -> None:
        async def ended_within(seconds: float) -> bool:
            return bool((await asyncio.wait(endings, timeout=seconds, return_when=asyncio.FIRST_COMPLETED))[0])

        route = self.connection.route
        if route.udp_blocked:
            await ended_within(max(_BLOCKED_SECONDS, route.rtt))
        elif route.rtt:
            exchange = route.rtt + route.seconds_for(self.query.spec.packet_size)
            await ended_within(max(_FALLBACK_SECONDS, _FALLBACK_RTTS * exchange))
        elif not await ended_within(self._seconds_before_syn) and not await self.connection.tcp.answers_quickly():
            await ended_within(_SLOW_LINK_SECONDS)  # the link may only be slow, and TCP's retries would clog it

    @property
    def _seconds_before_syn(self) -> float:
        """On a slow link even one SYN is costly, since its answer is repeated. A near deadline cannot wait so long."""
        seconds = _UNKNOWN_LINK_SECONDS + _FALLBACK_PACKETS * self.connection.route.seconds_for(DEFAULT_PACKET_SIZE)
        if self.ends_at is None:
            return seconds
        return min(seconds, max(_FALLBACK_SECONDS, (self.ends_at - time.monotonic()) / 2))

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

    def _on_message(self, message: object, fresh: bool) -> None:
        if fresh:
            self._on_progress()
            if record := self._transport.record:
                if isinstance(message, Data):
                    record(message.payload)
                elif stream := self.assembly.stream:
                    for packet in self._packetiser.new_packets(stream):
                        record(packet)
        elif self.downloads[-1].slow and not self.assembly.picture_id and self._thumbnail_is_cheap():
            self._ask_for_thumbnail()

    def _thumbnail_is_cheap(self) -> bool:
        """Its bytes come on top of the picture's."""
        route = self.connection.route
        return (
            not (route.takes_turns or self.manner.among_others)
            and route.seconds_for(_THUMBNAIL_BYTES) < _THUMBNAIL_SECONDS
        )

    def _on_progress(self) -> None:
        self.changed.set()
        self.begun.set()

    def _ask_for_thumbnail(self) -> None:
        if self._thumbnail_task is None and self.query.want == Want.PICTURE:
            self._thumbnail_task = asyncio.create_task(self._fetch_thumbnail())

    async def _fetch_thumbnail(self) -> None:
        asked = self.query.spec
        size = min(asked.size or _THUMBNAIL_BYTES, _THUMBNAIL_BYTES)
        spec = Spec(
            packet_size=asked.packet_size, size=size, max_side=asked.max_side, region=asked.region, thumbnail=True
        )
        with suppress(StillwireError):  # the picture itself will report whatever is wrong
            self.thumbnail = self._download(replace(self.query, spec=spec), Assembly())
            await self.connection.run(
                self.thumbnail, lambda message, fresh: self.changed.set() if fresh else None, self._transport.patience
            )

    def _say(self, note: str) -> None:
        self.notes.append(note)
        log.warning(note)
