"""The sender's sockets and timers."""

import asyncio
import ipaddress
import logging
import os
import socket
import time
from typing import Any, Self

import numpy as np
from PIL import Image

from ..common.binary import text_bytes
from ..common.errors import UsageError
from ..common.links.address import DEFAULT_PORT, Address, Endpoint, bind_pair, parse_address, tuned
from ..common.links.dialling import dial, places_of
from ..common.links.link import Handlers, Link
from ..common.links.radio_address import Radio, names_radio
from ..common.links.udp import UdpLink
from ..common.pictures.image_in import image_from_array
from ..common.system import datagrams
from ..common.system.datagrams import Arrival, Peer
from ..common.wire.keys import KeyFile, derive, read_key, seal_overhead
from ..common.wire.messages import ENVELOPE_BYTES, MAX_NAME_BYTES
from .catalog import Catalog, Frame
from .core import SenderCore
from .library import Library
from .prepared import Pending, Prepared, Refusal
from .settings import Settings
from .tcp import TcpService
from .tokens import AnyToken, Tokens

log = logging.getLogger("stillwire.sender")


class Daemon:
    """A running sender. `secret` signs address tokens; `shared` lets other processes bind the port too."""

    endpoint: Address
    _link: Link

    def __init__(
        self,
        library: Library | None,
        settings: Settings,
        key: bytes | None,
        secret: bytes,
        frames: dict[str, Frame],
    ) -> None:
        self._library, self._settings, self._key, self._secret, self._frames = (
            library,
            settings,
            key,
            secret,
            frames,
        )
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0
        self._server: asyncio.Server | None = None

    async def start(self, address: Address, shared: bool = False) -> None:
        self._loop, settings = asyncio.get_running_loop(), self._settings
        self.endpoint = address = tuned(address, settings.rate, settings.duty_cycle, settings.callsign, settings.parity)
        if isinstance(address, Radio):
            self._link = await dial(
                address, (await places_of(address))[0], Handlers(self._on_arrival, self._poll, on_notice=log.warning)
            )
            self._start_core(AnyToken(), address)
            return
        udp, listener = await asyncio.to_thread(bind_pair, address, shared=shared)
        host, port = udp.getsockname()[:2]
        self.endpoint = Endpoint(host, port)
        datagrams.forbid_fragments(udp)
        if ipaddress.ip_address(host).is_unspecified:
            datagrams.report_destinations(udp)
        self._start_core(Tokens(derive(self._secret, b"tokens"), settings.behind_proxy), None)
        self._server = await asyncio.start_server(self.tcp.accept, sock=listener, backlog=socket.SOMAXCONN)
        self._link = UdpLink(udp, self._on_arrival, self._poll)

    def _start_core(self, tokens: Tokens | AnyToken, radio: Radio | None) -> None:
        self.catalog = Catalog(self._library, self._settings, ENVELOPE_BYTES + seal_overhead(self._key), self._frames)
        self.core = SenderCore(self.catalog, self._settings, tokens, self._key, self._send, radio)
        self.catalog.on_done = self._on_coded
        self.tcp = TcpService(self.core, self.catalog, self._settings, self._key)

    async def drain(self) -> None:
        """Refuse new transfers, and give those running time to end."""
        self.core.admission.draining = True
        give_up = time.monotonic() + self._settings.drain_timeout
        while self.core.admission.transfers.overall and time.monotonic() < give_up:
            await asyncio.sleep(0.02)

    async def close(self) -> None:
        self.catalog.on_done = None
        await self._link.aclose()
        if self._server:
            self._server.close()
        if self._timer:
            self._timer.cancel()
        await self.tcp.close()
        await self.catalog.close()

    def _on_arrival(self, arrival: Arrival) -> None:
        self.core.receive(arrival.datagram, arrival.peer, time.monotonic())

    def _send(self, datagram: bytes, peer: Peer) -> None:
        if not self._link.send(datagram, peer):  # a full buffer or too large for the path: one more loss
            self.core.counts["send_errors"] += 1

    def _on_coded(self, job: Pending, outcome: Prepared | Refusal) -> None:
        self.core.resolve(job, outcome, time.monotonic())
        self._poll()

    def _on_timer(self) -> None:
        self._timer = None
        self._poll()

    def _poll(self) -> None:
        due = self.core.poll(time.monotonic())
        if due is not None and (self._timer is None or due < self._timer_due):
            if self._timer:
                self._timer.cancel()
            self._timer_due = due
            self._timer = self._loop.call_later(max(0.001, due - time.monotonic()), self._on_timer)


class Sender:
    """Serves the pictures in `folder`, and any that are published, while its `async with` block runs.

    Further keywords are the settings of `stillwire serve`, such as `rate="2Mbit"` or `cache_size="1GB"`.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        host: str = "127.0.0.1",
        port: int = DEFAULT_PORT,
        *,
        key_file: KeyFile = None,
        secret_file: KeyFile = None,
        **settings: Any,
    ) -> None:
        if not isinstance(port, int) or not 0 <= port <= 65535:
            raise UsageError(f"{port!r} is not a port from 0 to 65535")
        key = read_key(key_file)
        self._endpoint = parse_address(host) if names_radio(host) else Endpoint(host.strip("[]"), port)
        self._frames: dict[str, Frame] = {}
        library = None if folder is None else Library(folder)
        secret = read_key(secret_file) or key or os.urandom(32)
        self._daemon = Daemon(library, Settings.from_keywords(**settings), key, secret, self._frames)

    @property
    def port(self) -> int:
        """The UDP and TCP port, which is known once started if 0 was asked for. A radio has none: 0."""
        return self._endpoint.port if isinstance(self._endpoint, Endpoint) else 0

    def publish(self, name: str, frame: np.ndarray | Image.Image) -> None:
        """Serve a copy of `frame` as `name`, in place of the last. It is coded only when asked for."""
        if not name or "\0" in name or len(text_bytes(name)) > MAX_NAME_BYTES:
            raise UsageError(f"{name!r} cannot be a picture's name")
        self._frames[name] = Frame(name, frame.copy() if isinstance(frame, Image.Image) else image_from_array(frame))

    async def __aenter__(self) -> Self:
        await self._daemon.start(self._endpoint)
        self._endpoint = self._daemon.endpoint
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._daemon.close()
