"""The client's link to one sender address: its key, and what the link and the sender say of failure."""

import logging
import time
from typing import Self

from ..common.errors import FormatError, reason
from ..common.links.address import Address
from ..common.links.dialling import Place, dial
from ..common.links.link import Handlers, Link
from ..common.system import datagrams
from ..common.system.datagrams import Arrival
from ..common.wire.keys import Opener, Role, Sealer, seal_overhead
from ..common.wire.messages import Notice, Request, echo_of, parse_message, parse_notice
from ..common.wire.offer import Offer
from ..common.wire.refusals import NoAnswer, notice_error
from .driver import Driver
from .route import Route
from .tcp import TcpClient

log = logging.getLogger("stillwire.receiver")

# With a key, an unsigned notice is believed only if nothing signed follows. On a radio, a damaged request draws one.
_NOTICE_PATIENCE, _RADIO_NOTICE_PATIENCE, _RADIO_NOTICE_BYTES = 1.0, 5.0, 3000


class Connection(Driver):
    _link: Link

    def __init__(self, endpoint: Address, place: Place, key: bytes | None, route: Route) -> None:
        super().__init__(str(endpoint), route, self._send_request, self._read_link)
        self.endpoint, self.place, self.junk = endpoint, place, 0
        self.seal_bytes = seal_overhead(key)
        self.tcp = TcpClient(endpoint, place.address, key, route)
        self._sealer, self._opener = Sealer(key, Role.CLIENT), Opener(key, Role.SENDER)
        self._echo = b""

    async def open(self) -> Self:
        handlers = Handlers(self._on_arrival, self.drive_all, self._on_socket_error, log.warning)
        self._link = await dial(self.endpoint, self.place, handlers)
        return self

    async def aclose(self) -> None:
        await self._link.aclose()

    def _read_link(self) -> None:
        self._link.read()

    def _send_request(self, request: bytes) -> None:
        datagram = self._sealer.seal(request)
        self._echo = echo_of(datagram)
        self._link.send(datagram)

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
            on_radio = _RADIO_NOTICE_PATIENCE + self.route.seconds_for(_RADIO_NOTICE_BYTES)
            patience = on_radio if self.route.takes_turns else _NOTICE_PATIENCE
            self.trouble = now + patience * bool(self.seal_bytes), notice_error(notice, self.endpoint)
