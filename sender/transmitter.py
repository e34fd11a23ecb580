"""The paced socket of a one-way link."""

import asyncio
import errno
import time
from contextlib import suppress

from ..common.errors import TransferError, reason
from ..common.links.address import Endpoint, resolve
from ..common.links.one_way import sending_socket
from ..common.links.udp import BURST_PACKETS, header_bytes
from ..common.system import datagrams
from ..common.wire.keys import Role, Sealer

_CATCH_UP_SECONDS, _TIMER_STEP = 0.02, 0.001
_PASSING_ERRORS = (errno.ENOBUFS, errno.EAGAIN, errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN)


class Transmitter:
    """A paced socket. The rate counts IP and UDP headers."""

    def __init__(
        self, to: Endpoint, bit_rate: float, key: bytes | None, interface: str | None, ttl: int | None
    ) -> None:
        family, self._address = resolve(to)[0]
        self._to, self._bit_rate, self._header_bytes = to, bit_rate, header_bytes(self._address)
        self.sealer = Sealer(key, Role.ONE_WAY)
        self.sent = self._in_burst = 0
        self._due = 0.0
        self.largest_datagram: int | None = None  # that the route carries in one piece, if the system says
        with sending_socket(family, self._address, interface, ttl) as trial, suppress(OSError):
            trial.connect(self._address)
            if mtu := datagrams.route_mtu(trial):
                self.largest_datagram = mtu - self._header_bytes
        self._udp = sending_socket(family, self._address, interface, ttl)

    async def send(self, packets: list[bytes]) -> None:
        for packet in packets:
            datagram = self.sealer.seal(packet)
            await self._wait_for_turn()
            try:
                self._udp.sendto(datagram, self._address)
            except OSError as error:
                if error.errno in datagrams.TOO_LARGE:
                    cause = f"datagrams of {len(datagram)} bytes are too large for the route: lower --packet-size"
                    raise TransferError(f"cannot send to {self._to}: {cause}") from None
                if not self.sent or error.errno not in _PASSING_ERRORS:  # a link that was up may come back
                    raise TransferError(f"cannot send to {self._to}: {reason(error)}") from None
            self.sent += 1
            self._due += 8 * (len(datagram) + self._header_bytes) / self._bit_rate

    def close(self) -> None:
        self._udp.close()

    async def _wait_for_turn(self) -> None:
        now = time.monotonic()
        self._due = max(self._due, now - _CATCH_UP_SECONDS) if self.sent else now
        if self._due - now > _TIMER_STEP or self._in_burst == BURST_PACKETS:
            await asyncio.sleep(max(self._due - now, _TIMER_STEP))
            self._in_burst = 0
        self._in_burst += 1
