"""One-way receiving: pictures from any number of senders, saved as they improve."""

import asyncio
import itertools
import logging
import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from ...common.errors import FormatError, ImageError, NothingToShowError, StillwireError, VersionError, one_picture
from ...common.pictures.picture import Rendered
from ...common.wire.frame import Kind, is_intact, kind_of
from ...common.wire.keys import KeyMismatch, Opener, Role
from ...common.wire.packet import Identity, Packet, Received, parse_packet
from ..display.renderer import Renderer
from ..display.viewer import Timeline, Viewer
from ..storage.output_folder import Kept
from ..storage.packet_store import PacketStore

log = logging.getLogger("stillwire.receiver")

MAX_PICTURES, MAX_BYTES = 256, 512 << 20
_PACKET_OVERHEAD = 128  # what Python spends on holding one
_REMEMBERED, _REMEMBERED_COMPACT = 8192, 64  # finished pictures; a compact id is short, and soon another's
_DECODE_PAUSE, _QUIET_SECONDS, _TICK_SECONDS = 0.25, 1.5, 0.03
_BACKLOG = 4  # with more pictures than this waiting, restoration is skipped
_MOST_LEAVING = 16

_serials = itertools.count()


class Output(Protocol):
    def save(self, identity: Identity, rendered: Rendered, restored: bool) -> Kept:
        """Blocks."""


@dataclass(eq=False)
class Incoming:
    received: Received
    heard_at: float
    next_decode: float
    serial: int = field(default_factory=lambda: next(_serials))
    unstored: list[Packet] = field(default_factory=list)
    decoded_packets: int = 0
    restored: bool = False
    path: Path | None = None
    name: str = ""
    sender: str = ""  # its address or callsign, if the link tells
    complete: bool = False
    lossless: bool = False
    saves: int = 0
    notes: list[str] = field(default_factory=list)
    error: StillwireError | None = None  # why the last decoding saved nothing
    timeline: Timeline | None = None

    @property
    def has_news(self) -> bool:
        return len(self.received.payloads) > self.decoded_packets


class Listener:
    """With `thorough`, every picture is restored in the end, however long that takes."""

    def __init__(
        self,
        output: Output,
        key: bytes | None,
        restore: bool,
        viewer: Viewer | None = None,
        store: PacketStore | None = None,
        thorough: bool = False,
    ) -> None:
        self.junk = 0
        self.on_packet: Callable[[bytes], None] | None = None
        self.on_video: Callable[[bytes, float], None] | None = None
        self.on_saved: Callable[[Incoming], None] = lambda incoming: None
        self.on_finished: Callable[[Incoming], None] = lambda incoming: None
        self.pictures: OrderedDict[Identity, Incoming] = OrderedDict()
        self._output, self._restore, self._viewer, self._store, self._thorough = (
            output,
            restore,
            viewer,
            store,
            thorough,
        )
        self._opener, self._renderer = Opener(key, Role.ONE_WAY), Renderer()
        self._leaving: deque[Incoming] = deque(maxlen=_MOST_LEAVING)  # pushed out, and yet to be saved a last time
        self._done: tuple[OrderedDict[Identity, None], ...] = (OrderedDict(), OrderedDict())  # compact, and others
        self._bytes = 0
        self._warned: set[str] = set()

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop`, when whatever has arrived is saved."""
        try:
            while not stop.is_set():
                now = time.monotonic()
                if self._leaving:
                    await self._conclude(self._leaving.popleft())
                elif due := [incoming for incoming in self.pictures.values() if self._is_due(incoming, now)]:
                    await self._decode(min(due, key=lambda each: (each.next_decode, each.serial)), len(due) <= _BACKLOG)
                else:
                    await asyncio.sleep(_TICK_SECONDS)
            for incoming in sorted([*self._leaving, *self.pictures.values()], key=lambda each: each.serial):
                await self._conclude(incoming)
        finally:
            self._renderer.close()

    @property
    def is_behind(self) -> bool:
        """A source that can wait should."""
        return bool(self._leaving)

    def receive(self, datagram: bytes, now: float, sender: str = "") -> None:
        try:
            if kind_of(opened := self._opener.open(datagram)) == Kind.VIDEO and self.on_video:
                return self.on_video(opened, now)
            packet = parse_packet(opened)
        except FormatError as error:
            self.junk += 1
            if isinstance(error, KeyMismatch) or (isinstance(error, VersionError) and is_intact(datagram)):
                self._warn_once(f"dropped a datagram: {error}")
            return
        if self.add(packet, now) and self.on_packet:
            self.on_packet(opened)
        if incoming := self.pictures.get(packet.identity):
            incoming.sender = incoming.sender or sender
        self.make_room()

    def add(self, packet: Packet, now: float) -> bool:
        """Whether it was new."""
        identity = packet.identity
        if identity in self._done[bool(identity.needed)]:
            return False
        if identity not in self.pictures:
            self.pictures[identity] = Incoming(Received(identity), now, now)
            for earlier in self._store.load(identity) if self._store else ():
                self._hold(earlier, now)
        if (is_new := self._hold(packet, now)) and self._store:
            self.pictures[identity].unstored.append(packet)
        return is_new

    def make_room(self) -> None:
        while len(self.pictures) > MAX_PICTURES or self._bytes > MAX_BYTES:
            # Strays of a packet or two go first, so that a flood of them cannot push out a real picture.
            oldest = list(self.pictures.values())[: max(1, len(self.pictures) // 2)]
            self._release(leaving := min(oldest, key=lambda each: min(len(each.received.payloads), 3)))
            if leaving.received.size < MAX_BYTES // _MOST_LEAVING or not self._leaving:
                self._leaving.append(leaving)

    def _hold(self, packet: Packet, now: float) -> bool:
        incoming = self.pictures[packet.identity]
        if is_new := incoming.received.add(packet):
            incoming.heard_at = now
            self.pictures.move_to_end(packet.identity)
            self._bytes += len(packet.payload) + _PACKET_OVERHEAD
        return is_new

    def _is_due(self, incoming: Incoming, now: float) -> bool:
        if incoming.has_news:
            return now >= incoming.next_decode or not (incoming.received.missing or incoming.error)
        return self._lacks_restoration(incoming) and now - incoming.heard_at > _QUIET_SECONDS

    def _lacks_restoration(self, incoming: Incoming) -> bool:
        return self._restore and bool(incoming.path) and not incoming.restored

    async def _conclude(self, incoming: Incoming) -> None:
        redo = self._thorough and self._lacks_restoration(incoming)
        incoming.restored |= self._thorough
        if not (incoming.has_news or redo) or not await self._decode(incoming, False):
            self._finish(incoming)

    async def _decode(self, incoming: Incoming, unhurried: bool) -> bool:
        """Whether that finished it."""
        received, started = incoming.received, time.monotonic()
        if self._store and received.missing and incoming.unstored:
            packets, incoming.unstored = incoming.unstored, []
            await asyncio.to_thread(self._store.add, packets)
        # Once restored, always: a plain picture with one more packet would look worse.
        incoming.restored = self._restore and (incoming.restored or not incoming.has_news)
        incoming.decoded_packets, incoming.error = len(received.payloads), None
        try:
            rendered = await self._renderer.render(received)
            incoming.restored |= self._restore and rendered.complete and (unhurried or self._thorough)
            if incoming.restored and not rendered.descriptor.pixel_hash:
                rendered = await self._renderer.restore(rendered, received, b"", math.inf)
            with one_picture(BrokenPipeError):
                await self._save(incoming, rendered.without_original())
        except StillwireError as error:
            incoming.error = error
        if incoming.complete or isinstance(incoming.error, FormatError | ImageError):
            self._finish(incoming, for_good=True)
            return True
        pause = max(_DECODE_PAUSE, time.monotonic() - started)
        if incoming.error and not isinstance(incoming.error, NothingToShowError):  # a full disk may clear
            self._warn_once(str(incoming.error))
            incoming.decoded_packets, pause = 0, _QUIET_SECONDS
        incoming.next_decode = time.monotonic() + pause
        return False

    async def _save(self, incoming: Incoming, rendered: Rendered) -> None:
        kept = await asyncio.to_thread(self._output.save, incoming.received.identity, rendered, incoming.restored)
        incoming.path, incoming.complete, incoming.name = kept.path, rendered.complete, rendered.descriptor.name
        incoming.notes, incoming.lossless = rendered.descriptor.notes + kept.notes, rendered.lossless and not kept.notes
        if self._viewer and (kept.improved or not incoming.timeline):
            incoming.timeline = incoming.timeline or Timeline(
                kept.path.name if kept.path else "", lambda: incoming.received
            )
            self._viewer.add(incoming.timeline)
            await incoming.timeline.show(rendered)
        if kept.improved or rendered.complete:
            incoming.saves += 1
            self.on_saved(incoming)

    def _finish(self, incoming: Incoming, for_good: bool = False) -> None:
        identity = incoming.received.identity
        self._release(incoming)
        if incoming in self._leaving and for_good:
            self._leaving.remove(incoming)
        if incoming.timeline:
            incoming.timeline.finish(incoming.notes)
        if for_good and self._store:
            self._store.forget(identity)
        if incoming.complete:
            done = self._done[bool(identity.needed)]
            done[identity] = None
            if len(done) > (_REMEMBERED if identity.needed else _REMEMBERED_COMPACT):
                done.popitem(last=False)
        self.on_finished(incoming)

    def _release(self, incoming: Incoming) -> None:
        received = incoming.received
        if self.pictures.get(received.identity) is incoming:
            del self.pictures[received.identity]
            self._bytes -= received.size + _PACKET_OVERHEAD * len(received.payloads)

    def _warn_once(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < 64:
            self._warned.add(text)
            log.warning(text)
