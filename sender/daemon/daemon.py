"""The sender's sockets and timers."""

import asyncio
import ipaddress
import logging
import socket
import time
from collections.abc import Callable
from functools import partial

from ...common.links.address import Address, Endpoint, bind_pair, tuned
from ...common.links.dialling import dial, places_of
from ...common.links.link import Handlers, Link
from ...common.links.radio_address import RADIO_KEYWORDS, Radio
from ...common.links.udp import UdpLink
from ...common.system import datagrams
from ...common.system.datagrams import Arrival, Peer
from ...common.system.runtime import from_any_thread
from ...common.wire.camera_key import derive
from ...common.wire.keys import seal_overhead
from ...common.wire.messages import ENVELOPE_BYTES
from ..congestion.choice import pacing_for
from ..settings import Settings
from ..sources.folder import Frame, PictureFolder
from ..transfer.core import SenderCore
from ..transfer.payload import Payload
from ..transfer.radio_screen import screened
from ..transfer.refusal import Refusal
from ..transfer.source import Pending
from ..transfer.tokens import AnyToken, Tokens
from .core_timer import CoreTimer
from .query_resolver import QueryResolver
from .tcp import TcpService

log = logging.getLogger("stillwire.sender")


class Daemon:
    """A running sender. `secret` signs address tokens; `shared` lets other processes bind the port too."""

    endpoint: Address
    _link: Link
    times_arrivals = False  # an inbox measures its cameras' links
    on_disk = False  # references are kept in the user's cache folder, and not in memory

    def __init__(
        self,
        picture_folder: PictureFolder | None,
        settings: Settings,
        key: bytes | None,
        secret: bytes,
        frames: dict[str, Frame],
    ) -> None:
        self._picture_folder, self._settings, self._key, self._secret, self._frames = (
            picture_folder,
            settings,
            key,
            secret,
            frames,
        )
        self.notice_change: Callable[[], None] = lambda: None  # from any thread
        self._server: asyncio.Server | None = None

    async def start(self, address: Address, shared: bool = False) -> None:
        settings = self._settings
        of_radios = {name: getattr(settings, name) for name in (*RADIO_KEYWORDS, "packet_size")}
        self.endpoint = address = tuned(address, settings.rate, **of_radios)
        if isinstance(address, Radio):
            address.two_way_datagram_bytes(settings.packet_size)
            self._start_core(AnyToken())
            self.core.screen = partial(screened, address)
            handlers = Handlers(self._on_arrival, self._poll, on_notice=log.warning, is_patient=True)
            self._link = await dial(address, (await places_of(address))[0], handlers)
            return
        udp, listener = await asyncio.to_thread(bind_pair, address, shared=shared)
        host, port = udp.getsockname()[:2]
        self.endpoint = Endpoint(host, port)
        datagrams.forbid_fragments(udp)
        if self.times_arrivals:
            datagrams.report_arrival_times(udp)
        if ipaddress.ip_address(host).is_unspecified:
            datagrams.report_destinations(udp)
        self._start_core(Tokens(derive(self._secret, b"tokens"), settings.behind_proxy))
        self._server = await asyncio.start_server(self.tcp.accept, sock=listener, backlog=socket.SOMAXCONN)
        self._link = UdpLink(udp, self._on_arrival, self._poll)

    def _start_core(self, tokens: Tokens | AnyToken) -> None:
        self.notice_change, envelope_bytes = from_any_thread(self._on_change), ENVELOPE_BYTES + seal_overhead(self._key)
        self.resolver = QueryResolver(
            self._picture_folder, self._settings, envelope_bytes, self._frames, self.notice_change, self.on_disk
        )
        pacing = pacing_for(self.endpoint, self._settings)
        self.core = SenderCore(self.resolver, self._settings, tokens, self._key, self._send, pacing)
        self.resolver.on_done, self._timer = self._on_coded, CoreTimer(self.core)
        self.tcp = TcpService(self.core, self.resolver, self._settings, self._key)

    async def drain(self) -> None:
        """Refuse new transfers, and give those running time to end."""
        self.core.admission.draining = True
        self._on_change()
        give_up = time.monotonic() + self._settings.drain_timeout
        while self.core.admission.transfers.overall and time.monotonic() < give_up:
            await asyncio.sleep(0.02)

    async def close(self) -> None:
        self.resolver.on_done = None
        self._timer.close()
        await self._link.aclose()
        if self._server:
            self._server.close()
        await self.tcp.close()
        await self.resolver.close()

    def _on_arrival(self, arrival: Arrival) -> None:
        self.core.receive(arrival.datagram, arrival.peer, time.monotonic(), arrival.waited)

    def _send(self, datagram: bytes, peer: Peer) -> None:
        if not self._link.send(datagram, peer):  # a full buffer or too large for the path: one more loss
            self.core.counts["send_errors"] += 1

    def _on_coded(self, job: Pending, outcome: Payload | Refusal) -> None:
        self.core.resolve(job, outcome, time.monotonic())
        self._poll()

    def _on_change(self) -> None:
        self.resolver.video.changed.fire()
        self.core.notice_change(time.monotonic())
        self._poll()

    def _poll(self) -> None:
        self._timer.poll()
