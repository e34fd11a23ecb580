"""One-way receiving: pictures from any number of senders, saved as they improve."""

import asyncio
import logging
import math
import socket
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ..common.errors import FormatError, ImageError, NothingToShowError, StillwireError, VersionError
from ..common.links.udp import UdpLink
from ..common.pictures.picture import Rendered
from ..common.wire.frame import is_intact
from ..common.wire.keys import KeyMismatch, Opener, Role
from ..common.wire.packet import Identity, Received, parse_packet
from .output_folder import OutputFolder
from .renderer import Renderer
from .viewer import Timeline, Viewer

log = logging.getLogger("stillwire.receiver")

MAX_PICTURES, MAX_BYTES = 256, 512 << 20
_PACKET_OVERHEAD = 128  # what Python spends on holding one
_REMEMBERED = 8192
_DECODE_PAUSE, _QUIET_SECONDS, _TICK_SECONDS = 0.25, 1.5, 0.03
_BACKLOG = 4  # with more pictures than this waiting, restoration is skipped


@dataclass(eq=False)
class Incoming:
    received: Received
    heard_at: float
    decoded_packets: int = 0
    next_decode: float = 0.0
    restored: bool = False
    path: Path | None = None
    name: str = ""
    complete: bool = False
    saves: int = 0
    notes: list[str] = field(default_factory=list)
    timeline: Timeline | None = None

    @property
    def has_news(self) -> bool:
        return len(self.received.payloads) > self.decoded_packets


class Listener:
    def __init__(
        self, udp: socket.socket, folder: Path, key: bytes | None, restore: bool, viewer: Viewer | None
    ) -> None:
        self.junk = 0
        self.on_packet: Callable[[bytes], None] | None = None
        self.on_saved: Callable[[Incoming], None] = lambda incoming: None
        self.pictures: OrderedDict[Identity, Incoming] = OrderedDict()
        self._udp, self._output, self._restore, self._viewer = udp, OutputFolder(folder), restore, viewer
        self._opener = Opener(key, Role.ONE_WAY)
        self._renderer = Renderer()
        self._done: OrderedDict[Identity, None] = OrderedDict()
        self._bytes = 0
        self._warned: set[str] = set()

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop`, when whatever has arrived is saved."""
        link = UdpLink(self._udp, lambda arrival: self.receive(arrival.datagram, time.monotonic()))
        try:
            while not stop.is_set():
                now = time.monotonic()
                if due := [incoming for incoming in self.pictures.values() if self._is_due(incoming, now)]:
                    await self._decode(min(due, key=lambda incoming: incoming.next_decode), len(due) <= _BACKLOG)
                else:
                    await asyncio.sleep(_TICK_SECONDS)
            link.close()
            for incoming in [each for each in self.pictures.values() if each.has_news]:
                await self._decode(incoming, False)
        finally:
            link.close()
            self._renderer.close()

    def receive(self, datagram: bytes, now: float) -> None:
        try:
            opened = self._opener.open(datagram)
            packet = parse_packet(opened)
        except FormatError as error:
            self.junk += 1
            if isinstance(error, KeyMismatch) or (isinstance(error, VersionError) and is_intact(datagram)):
                self._warn_once(f"dropped a datagram: {error}")
            return
        identity = packet.identity
        if identity in self._done:
            return
        if identity not in self.pictures:
            self.pictures[identity] = Incoming(Received(identity), now, next_decode=now)
        incoming = self.pictures[identity]
        if incoming.received.add(packet):
            incoming.heard_at = now
            self.pictures.move_to_end(identity)
            self._bytes += identity.payload_bytes + _PACKET_OVERHEAD
            if self.on_packet:
                self.on_packet(opened)
        while len(self.pictures) > MAX_PICTURES or self._bytes > MAX_BYTES:
            # Strays of a packet or two go first, so that a flood of them cannot push out a real picture.
            oldest = list(self.pictures.values())[: max(1, len(self.pictures) // 2)]
            self._forget(min(oldest, key=lambda each: min(len(each.received.payloads), 3)))

    def _is_due(self, incoming: Incoming, now: float) -> bool:
        if incoming.has_news:
            return now >= incoming.next_decode or not incoming.received.missing
        return (
            self._restore and bool(incoming.path) and not incoming.restored and now - incoming.heard_at > _QUIET_SECONDS
        )

    async def _decode(self, incoming: Incoming, unhurried: bool) -> None:
        received, started = incoming.received, time.monotonic()
        settled = not received.missing or not incoming.has_news
        # Once restored, always: a plain picture with one more packet would look worse.
        restoring = self._restore and (incoming.restored or (settled and unhurried) or not incoming.has_news)
        incoming.decoded_packets, incoming.restored = len(received.payloads), restoring
        try:
            rendered = await self._renderer.render(received)
            if restoring and not rendered.descriptor.pixel_hash:
                rendered = await self._renderer.restore(rendered, received, b"", math.inf)
            await self._save(incoming, rendered)
        except NothingToShowError:
            return
        except (FormatError, ImageError) as error:
            log.warning("dropped a picture: %s", error)
            self._forget(incoming)
        except StillwireError as error:  # a full disk may clear; the packets are kept
            self._warn_once(str(error))
            incoming.decoded_packets, incoming.next_decode = 0, time.monotonic() + _QUIET_SECONDS
            await asyncio.sleep(_DECODE_PAUSE)
        else:
            ended = time.monotonic()
            incoming.next_decode = ended + max(_DECODE_PAUSE, ended - started)

    async def _save(self, incoming: Incoming, rendered: Rendered) -> None:
        identity = incoming.received.identity
        path, better, notes = await asyncio.to_thread(self._output.save, identity, rendered, incoming.restored)
        incoming.path, incoming.complete, incoming.name = path, rendered.complete, rendered.descriptor.name
        incoming.notes = rendered.descriptor.notes + notes
        if self._viewer and (better or not incoming.timeline):
            incoming.timeline = incoming.timeline or Timeline(path.name, lambda: incoming.received)
            self._viewer.add(incoming.timeline)
            await incoming.timeline.show(rendered)
        if better or rendered.complete:
            incoming.saves += 1
            self.on_saved(incoming)
        if rendered.complete:
            self._forget(incoming)
            self._done[identity] = None
            if len(self._done) > _REMEMBERED:
                self._done.popitem(last=False)

    def _forget(self, incoming: Incoming) -> None:
        received = incoming.received
        if self.pictures.get(received.identity) is incoming:
            del self.pictures[received.identity]
            self._bytes -= received.size + _PACKET_OVERHEAD * len(received.payloads)
        if incoming.timeline:
            incoming.timeline.finish(incoming.notes)

    def _warn_once(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < 64:
            self._warned.add(text)
            log.warning(text)
