"""The link to one far end: its socket and key, and the downloads that run over it, with their timers."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Self

from ...common.errors import FormatError, NoAnswer, StillwireError, reason
from ...common.links.address import Address
from ...common.links.dialling import Place, dial
from ...common.links.link import Handlers, Link
from ...common.system import datagrams
from ...common.system.datagrams import Arrival
from ...common.wire.keys import Opener, Role, Sealer, seal_overhead
from ...common.wire.messages import Notice, Request, Status, echo_of, parse_message, parse_notice
from ...common.wire.offer import Offer
from ...common.wire.refusals import gave_up, notice_error
from ...common.wire.segments import SHORT_TRANSFER_BYTES
from ..transfer.download import Download
from ..transfer.patience import Patience
from ..transfer.route import Route
from ..transfer.route_meter import Message
from .tcp import TcpClient

log = logging.getLogger("stillwire.receiver")

OnMessage = Callable[[object, bool], None]  # a message, and whether it added to the picture

_MOST_IN_DOUBT = 2


@dataclass(eq=False)
class _Running:
    download: Download
    on_message: OnMessage
    ended: "asyncio.Future[None]"
    patience: Patience
    timer: asyncio.TimerHandle | None = None
    timer_due: float = math.inf
    is_held_back: bool = True


class Connection:
    _link: Link

    def __init__(self, endpoint: Address, place: Place, key: bytes | None, route: Route) -> None:
        self.route, self.heard = route, asyncio.Event()
        self.trouble: tuple[float, StillwireError] | None = None  # ends all at that time, unless an answer comes
        self._loop, self._running = asyncio.get_running_loop(), dict[bytes, _Running]()
        self.endpoint, self.place, self.junk = endpoint, place, 0
        self.seal_bytes = seal_overhead(key)
        self.tcp = TcpClient(endpoint, place.address, key, route)
        self._sealer, self._opener = Sealer(key, Role.CLIENT), Opener(key, Role.SENDER)
        self._echo = b""
        self._notice: Notice | None = None

    async def open(self, is_patient: bool = False) -> Self:
        handlers = Handlers(
            self._on_arrival, self.drive_all, self._on_socket_error, log.warning, self._on_change, is_patient
        )
        self._link = await dial(self.endpoint, self.place, handlers)
        return self

    async def aclose(self) -> None:
        await self._link.aclose()

    async def run(self, download: Download, on_message: OnMessage, patience: Patience) -> None:
        """Until it ends."""
        self.trouble = None
        running = _Running(download, on_message, self._loop.create_future(), patience)
        self._running[download.id[:SHORT_TRANSFER_BYTES]] = running
        try:
            self._drive(running)
            await running.ended
        finally:
            del self._running[download.id[:SHORT_TRANSFER_BYTES]]
            if running.timer:
                running.timer.cancel()
            self._send_all(download.closing_requests(time.monotonic()))
            if any(each.is_held_back for each in self._running.values()):
                self.drive_all()

    def is_running(self, transfer: bytes) -> bool:
        running = self._running.get(transfer[:SHORT_TRANSFER_BYTES])
        return bool(running and running.download.is_for(transfer))

    def deliver(self, message: Message, size: int, now: float, arrived: float) -> None:
        if self.is_running(message.transfer):
            self.heard.set()
            self.trouble, running = None, self._running[message.transfer[:SHORT_TRANSFER_BYTES]]
            download = running.download
            running.on_message(message, download.receive(message, size, now, arrived))
            if download.due <= now:
                self._send_all(download.poll(now))
        elif isinstance(message, Status):  # it may answer a ping whose download has given up meanwhile
            self.route.silence.end()

    def drive_all(self) -> None:
        for running in list(self._running.values()):
            self._drive(running)

    def _send_all(self, requests: list[bytes]) -> None:
        for request in requests:
            self._send_request(request)

    def _drive(self, running: _Running) -> None:
        running.is_held_back = running.is_held_back and self._must_wait(running)
        if running.ended.done() or running.is_held_back:
            return
        download, now = running.download, time.monotonic()
        self._send_all(download.poll(now))
        error, patience = download.error, running.patience.on(self.route)
        give_up_at = math.inf if download.unanswered_since is None else download.unanswered_since + patience
        trouble_at, trouble = self.trouble or (math.inf, None)
        if now >= trouble_at:
            error = trouble
        elif now >= give_up_at:
            error = gave_up(self.endpoint, "sender", self.heard.is_set(), patience, self._notice)
        if error:
            running.ended.set_exception(error)
        elif download.finished:
            running.ended.set_result(None)
        elif (due := min(download.due, give_up_at, trouble_at)) < running.timer_due:
            if running.timer:
                running.timer.cancel()
            running.timer_due = due
            running.timer = self._loop.call_later(max(0.001, due - now), self._on_timer, running)

    def _must_wait(self, running: _Running) -> bool:
        """Each transfer would lose packets of its own to a path that drops large ones."""
        route = self.route
        return (
            route.size_limit.is_in_doubt(running.download.query.spec.packet_size)
            and not route.silence.is_outage(running.patience.on(route), time.monotonic())
            and running not in islice(self._running.values(), _MOST_IN_DOUBT)
        )

    def _on_timer(self, running: _Running) -> None:
        running.timer, running.timer_due = None, math.inf
        self._read_link()  # what waits in the socket is news that the report should carry
        self._drive(running)

    def _read_link(self) -> None:
        self._link.read()

    def _send_request(self, request: bytes) -> None:
        datagram = self._sealer.seal(request)
        self._echo = echo_of(datagram)
        self._link.send(datagram)

    def _on_change(self) -> None:
        self.route.silence.try_soon()
        for running in self._running.values():
            running.download.prompt(time.monotonic())
        self.drive_all()

    def _on_socket_error(self, error: OSError) -> None:
        """Once the sender has answered, an error is an outage to sit out."""
        if not self.heard.is_set() and error.errno in datagrams.UNREACHABLE:
            self.trouble = 0.0, NoAnswer(f"no sender at {self.endpoint}: {reason(error).lower()}")

    def _on_arrival(self, arrival: Arrival) -> None:
        datagram, now = arrival.datagram, time.monotonic()
        if notice := parse_notice(datagram):
            return self._on_notice(notice, now)
        try:
            if isinstance(message := parse_message(self._opener.open(datagram)), Request | Offer):
                raise FormatError("our own request came back")
            self.deliver(message, len(datagram), now, now - arrival.waited)
        except FormatError:
            self.junk += 1

    def _on_notice(self, notice: Notice, now: float) -> None:
        if (notice.echo == self._echo or self.is_running(notice.echo)) and not self.heard.is_set() and not self.trouble:
            # With a key, an unsigned notice is believed only if nothing signed follows.
            patience = self.route.notice_patience if self.seal_bytes or self.route.takes_turns else 0.0
            self._notice, self.trouble = notice, (now + patience, notice_error(notice, self.endpoint))
