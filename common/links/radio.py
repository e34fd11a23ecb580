"""Datagrams over a modem, no faster than it can put them on the air."""

import asyncio
import time
from collections import deque
from contextlib import suppress

from ..framing.kiss import KissScanner
from ..framing.swp import FrameScanner
from ..system.datagrams import Arrival, Peer
from ..system.runtime import cancel
from .link import Handlers
from .modem import Modem
from .radio_address import Radio

_MOST_QUEUED = 3  # the cores pace themselves, so more than this is stale
_REMEMBERED = 256
_TIMER_SLACK, _FLUSH_SECONDS = 0.02, 5.0


class RadioLink:
    """All stations on the channel are one peer. Our own frames, which some modems hear, are dropped."""

    _writing: "asyncio.Task[None]"

    def __init__(self, radio: Radio, handlers: Handlers) -> None:
        self._radio, self._handlers, self._peer = radio, handlers, Peer((str(radio), 0))
        self._modem = Modem(radio, self._on_bytes, handlers)
        self._scanner = KissScanner() if radio.kind == "kiss" else FrameScanner()
        self._queue: asyncio.Queue[bytes] = asyncio.Queue()
        self._own: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._free_at = self._sent_by = 0.0

    @classmethod
    async def open(cls, radio: Radio, handlers: Handlers) -> "RadioLink":
        link = cls(radio, handlers)
        await link._modem.open()
        link._writing = asyncio.create_task(link._write_all())
        return link

    def send(self, datagram: bytes, peer: Peer | None = None) -> bool:
        if self._queue.qsize() >= _MOST_QUEUED:
            self._queue.get_nowait()
            self._queue.task_done()
        self._queue.put_nowait(datagram)
        return self._modem.ready

    async def transmit(self, datagram: bytes) -> bool:
        """Waits for its turn. Whether the modem took it."""
        await asyncio.sleep(self._free_at - time.monotonic())
        if not self._modem.write(self._radio.framing.wrap(datagram)):
            return False
        self._own.append(datagram)
        start, seconds = max(self._free_at, time.monotonic() - _TIMER_SLACK), self._radio.air_time(len(datagram))
        self._sent_by, self._free_at = start + seconds, start + seconds / self._radio.duty_cycle
        return True

    def read(self) -> None:
        """Frames are handed over as they come."""

    async def aclose(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._queue.join(), _FLUSH_SECONDS)
        await cancel(self._writing)
        await asyncio.sleep(min(self._sent_by - time.monotonic(), _FLUSH_SECONDS))  # closing may reset the modem
        await self._modem.aclose()

    async def _write_all(self) -> None:
        while True:
            await self.transmit(await self._queue.get())
            self._queue.task_done()

    def _on_bytes(self, data: bytes) -> None:
        for datagram in self._scanner.feed(data):
            if datagram not in self._own:
                self._handlers.on_arrival(Arrival(datagram, self._peer, 0.0))
                self._handlers.on_idle()
