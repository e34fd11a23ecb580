"""Datagrams over a modem, no faster than it can put them on the air, or than its duty cycle allows."""

import asyncio
import math
import time
from collections import deque
from contextlib import suppress

from ..errors import StillwireError
from ..framing.kiss import KissScanner
from ..framing.swp import FrameScanner
from ..system.datagrams import Arrival, Peer
from ..system.runtime import cancel, to_thread_to_the_end
from .airtime_file import airtime_path, read_rest, write_rest
from .link import Handlers
from .modem import Modem
from .radio_address import Radio

_REMEMBERED = 256
_FLUSH_SECONDS, _NOTABLE_REST = 5.0, 5.0


class RadioLink:
    """All stations on the channel are one peer. Our own frames, which some modems hear, are dropped."""

    _writing: "asyncio.Task[None]"

    def __init__(self, radio: Radio, handlers: Handlers) -> None:
        self._radio, self._airtime, self._handlers = radio, radio.airtime, handlers
        self._modem = Modem(radio, self._on_bytes, handlers)
        self._scanner = KissScanner() if radio.kind == "kiss" else FrameScanner()
        self._queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
        self._own: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._saved_until, self._can_save = -math.inf, True

    @classmethod
    async def open(cls, radio: Radio, handlers: Handlers) -> "RadioLink":
        link = cls(radio, handlers)
        await link._modem.open()
        if link._airtime.is_limited:
            rest = await asyncio.to_thread(read_rest, airtime_path(radio), time.time())
            link._airtime.paid_at = max(link._airtime.paid_at, time.monotonic() + rest)
            if rest > _NOTABLE_REST:
                handlers.on_notice(f"{radio} has {rest:.0f} s left to rest, for its duty cycle")
        link._writing = asyncio.create_task(link._write_all())
        return link

    def send(self, datagram: bytes, peer: Peer | None = None) -> bool:
        if is_taken := self._modem.ready and not self._airtime.refuses(time.monotonic()):
            self._queue.put_nowait((self._take(datagram), datagram))
        return is_taken

    async def transmit(self, datagram: bytes) -> bool:
        """Waits for its turn. Whether the modem took it."""
        if (wait := self._airtime.next_frame_at(now := time.monotonic()) - now) > 0:
            await asyncio.sleep(wait)
        return self._modem.ready and await self._write(self._take(datagram), datagram)

    def read(self) -> None:
        """Frames are handed over as they come."""

    async def aclose(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._queue.join(), _FLUSH_SECONDS)
        await cancel(self._writing)
        if self._saved_until > -math.inf:
            await self._save(self._airtime.paid_at)
        await asyncio.sleep(min(self._airtime.sent_by - time.monotonic(), _FLUSH_SECONDS))  # closing may reset it
        await self._modem.aclose()

    def _take(self, datagram: bytes) -> float:
        return self._airtime.take(self._radio.air_time(len(datagram)), time.monotonic())

    async def _write_all(self) -> None:
        while True:
            await self._write(*await self._queue.get())
            self._queue.task_done()

    async def _write(self, at: float, datagram: bytes) -> bool:
        airtime = self._airtime
        if airtime.is_limited and airtime.paid_at > self._saved_until:  # once for a group, and before any of it
            await self._save(airtime.paid_at + airtime.longest_group / airtime.share * airtime.has_room(at))
        if (wait := at - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        self._own.append(datagram)
        airtime.on_written(time.monotonic())
        return self._modem.write(self._radio.framing.wrap(datagram))

    async def _save(self, paid_at: float) -> None:
        self._saved_until = paid_at
        try:
            await to_thread_to_the_end(write_rest, airtime_path(self._radio), paid_at - time.monotonic())
        except StillwireError as error:
            if self._can_save:
                self._handlers.on_notice(f"{error}; a restart will not know of the rest that the duty cycle needs")
            self._can_save = False

    def _on_bytes(self, data: bytes) -> None:
        scanner = self._scanner
        for datagram in scanner.feed(data):
            if datagram not in self._own:
                callsign = scanner.callsign if isinstance(scanner, KissScanner) else ""
                peer = Peer((str(self._radio), 0), callsign=callsign, framing_bytes=scanner.framing_bytes)
                self._handlers.on_arrival(Arrival(datagram, peer, 0.0))
                self._handlers.on_idle()
