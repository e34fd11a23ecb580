"""The client's UDP socket and timers for one sender address."""

import asyncio
import errno
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..common.errors import FormatError, StillwireError, reason
from ..common.links.address import Endpoint
from ..common.links.udp import UdpLink, connected_socket
from ..common.system import datagrams
from ..common.system.datagrams import Arrival, SocketAddress
from ..common.wire.keys import Opener, Role, Sealer, seal_overhead
from ..common.wire.messages import (
    Request,
    echo_of,
    parse_message,
    parse_notice,
)
from ..common.wire.segments import SHORT_TRANSFER_BYTES
from .download import Download
from .errors import NoAnswer, notice_error
from .patience import Patience
from .route import Route
from .tcp import TcpClient

_NOTICE_PATIENCE = 1.0  # with a key, an unsigned notice is believed only if nothing signed follows


OnMessage = Callable[[object, bool], None]  # a message, and whether it added to the picture


@dataclass
class _Running:
    download: Download
    on_message: OnMessage
    ended: "asyncio.Future[None]"
    patience: Patience
    timer: asyncio.TimerHandle | None = None
    timer_due: float = math.inf


class Connection:
    def __init__(
        self, endpoint: Endpoint, family: int, address: SocketAddress, key: bytes | None, route: Route
    ) -> None:
        self.endpoint, self.route, self.junk = endpoint, route, 0
        self.seal_bytes = seal_overhead(key)
        self.heard = asyncio.Event()
        self.tcp = TcpClient(endpoint, address, key, route)
        self._family, self._address, self._key = family, address, key
        self._sealer, self._opener = Sealer(key, Role.CLIENT), Opener(key, Role.SENDER)
        self._loop = asyncio.get_running_loop()
        self._link: UdpLink | None = None
        self._running: dict[bytes, _Running] = {}
        self._echo = b""
        self._trouble: tuple[float, StillwireError] | None = None

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None

    async def run(self, download: Download, on_message: OnMessage, patience: Patience) -> None:
        """Until it ends."""
        self._trouble = None
        running = _Running(download, on_message, self._loop.create_future(), patience)
        self._running[download.id[:SHORT_TRANSFER_BYTES]] = running
        try:
            self._drive(running)
            await running.ended
        finally:
            del self._running[download.id[:SHORT_TRANSFER_BYTES]]
            if running.timer:
                running.timer.cancel()
            self._send(download.closing_requests())

    def _open(self) -> UdpLink:
        if self._link is None:
            udp = connected_socket(self._family, self._address)
            datagrams.forbid_fragments(udp)
            datagrams.report_arrival_times(udp)
            self._link = UdpLink(udp, self._on_arrival, self._drive_all, self._on_socket_error)
        return self._link

    def _send(self, requests: list[bytes]) -> None:
        for request in requests:
            datagram = self._sealer.seal(request)
            self._echo = echo_of(datagram)
            try:
                self._open().send(datagram)
            except OSError as error:
                self._on_socket_error(error)

    def _on_socket_error(self, error: OSError) -> None:
        """Once the sender has answered, an error is an outage to sit out."""
        if not self.heard.is_set() and (error.errno in datagrams.UNREACHABLE or self._link is None):
            self._trouble = 0.0, NoAnswer(f"no sender at {self.endpoint}: {reason(error).lower()}")
        elif error.errno in (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL):
            self.close()  # our own address may have changed; the next request opens a new socket

    def _on_arrival(self, arrival: Arrival) -> None:
        now = time.monotonic()
        try:
            self._dispatch(arrival.datagram, now, now - arrival.waited)
        except FormatError:
            self.junk += 1

    def _drive_all(self) -> None:
        for running in list(self._running.values()):
            self._drive(running)

    def _dispatch(self, datagram: bytes, now: float, arrived: float) -> None:
        if notice := parse_notice(datagram):
            ours = notice.echo == self._echo or any(notice.echo == each.download.id for each in self._running.values())
            if ours and not self.heard.is_set() and not self._trouble:
                self._trouble = now + _NOTICE_PATIENCE * bool(self._key), notice_error(notice, self.endpoint)
            return
        message = parse_message(self._opener.open(datagram))
        if isinstance(message, Request):
            raise FormatError("our own request came back")
        running = self._running.get(message.transfer[:SHORT_TRANSFER_BYTES])
        if running and running.download.id.startswith(message.transfer):
            self.heard.set()
            self._trouble = None
            download = running.download
            running.on_message(message, download.receive(message, len(datagram), now, arrived))
            if download.due <= now:
                self._send(download.poll(now))

    def _drive(self, running: _Running) -> None:
        if running.ended.done():
            return
        download, now = running.download, time.monotonic()
        self._send(download.poll(now))
        error, patience = download.error, running.patience.on(self.route)
        give_up_at = math.inf if download.unanswered_since is None else download.unanswered_since + patience
        if self._trouble and now >= self._trouble[0]:
            error = self._trouble[1]
        elif now >= give_up_at:
            silence = f"no answer in {patience:g} s"
            error = NoAnswer(
                f"{self.endpoint} fell silent: {silence}"
                if self.heard.is_set()
                else f"no sender at {self.endpoint}: {silence}"
            )
        if error:
            running.ended.set_exception(error)
        elif download.finished:
            running.ended.set_result(None)
        elif (
            due := min(download.due, give_up_at, self._trouble[0] if self._trouble else math.inf)
        ) < running.timer_due:
            if running.timer:
                running.timer.cancel()
            running.timer_due = due
            running.timer = self._loop.call_later(max(0.001, due - now), self._on_timer, running)

    def _on_timer(self, running: _Running) -> None:
        running.timer, running.timer_due = None, math.inf
        if self._link:
            self._link.read()  # what waits in the socket is news that the report should carry
        self._drive(running)
