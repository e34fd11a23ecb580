"""The sending end of a one-way link. A packet that the link cannot take is held until it can."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from ...common.errors import TransferError, reason
from ...common.links.address import Address, Endpoint, resolve
from ...common.links.link import Handlers
from ...common.links.one_way import sending_socket
from ...common.links.radio import RadioLink
from ...common.links.radio_address import Radio
from ...common.links.udp import BURST_PACKETS, header_bytes
from ...common.system import datagrams
from ...common.system.datagrams import SocketAddress
from ...common.wire.keys import Role, Sealer

_CATCH_UP_SECONDS, _TIMER_STEP = 0.02, 0.001
_RETRY_SECONDS, _FULL_BUFFER_SECONDS = 0.5, 0.01
_LOOK_UP_SECONDS = 30.0  # while there is something to send
_FULL_BUFFER = (errno.ENOBUFS, errno.EAGAIN)


class _Down(TransferError):
    """The link may come back."""


class _Outlet(Protocol):
    async def transmit(self, datagram: bytes) -> bool:
        """Waits for its turn. Whether the link took it."""

    async def aclose(self) -> None: ...


class _PacedUdp:
    """The rate counts IP and UDP headers."""

    def __init__(self, udp: socket.socket, to: SocketAddress, bit_rate: float) -> None:
        self._udp, self.to, self._bit_rate = udp, to, bit_rate
        self._due: float | None = None
        self._in_burst = 0

    async def transmit(self, datagram: bytes) -> bool:
        now = time.monotonic()
        self._due = now if self._due is None else max(self._due, now - _CATCH_UP_SECONDS)
        if self._due - now > _TIMER_STEP or self._in_burst == BURST_PACKETS:
            await asyncio.sleep(max(self._due - now, _TIMER_STEP))
            self._in_burst = 0
        self._in_burst += 1
        try:
            self._udp.sendto(datagram, self.to)
        except OSError as error:
            if error.errno not in _FULL_BUFFER:
                raise
            return False
        self._due += 8 * (len(datagram) + header_bytes(self.to)) / self._bit_rate
        return True

    async def aclose(self) -> None:
        self._udp.close()


class Transmitter:
    """Unless it is `patient`, a link that has never worked is an error."""

    def __init__(
        self,
        to: Address,
        bit_rate: float,
        key: bytes | None,
        interface: str | None = None,
        ttl: int | None = None,
        patient: bool = False,
    ) -> None:
        self._to, self._bit_rate, self._interface, self._ttl, self._patient = to, bit_rate, interface, ttl, patient
        self.sealer = Sealer(key, Role.ONE_WAY)
        self.envelope_bytes = self.sealer.overhead + (to.framing.overhead if isinstance(to, Radio) else 0)
        self.sent = 0
        self.is_down = False
        self.largest_datagram: int | None = None  # that the route carries in one piece, if the system says
        self.on_message: Callable[[str], None] = lambda text: None
        self._outlet: _Outlet | None = None
        self._looked_up_at = 0.0

    async def open(self) -> None:
        if isinstance(self._to, Radio):
            self._outlet = await RadioLink.open(self._to, Handlers(on_notice=self.on_message, is_patient=self._patient))
            return
        while not self._outlet:
            try:
                self._outlet = await asyncio.to_thread(self._open_udp, self._to)
            except _Down as error:
                await self._wait_out(error)

    async def send(self, packets: list[bytes]) -> None:
        for datagram in map(self.sealer.seal, packets):
            while not await self._try(datagram):
                await asyncio.sleep(_FULL_BUFFER_SECONDS)
            if self.is_down and not isinstance(self._to, Radio):
                self.on_message(f"the link to {self._to} is up; sending")
            self.sent, self.is_down = self.sent + 1, False

    async def aclose(self) -> None:
        if self._outlet:
            await self._outlet.aclose()
            self._outlet = None

    async def _follow_the_name(self, to: Endpoint, outlet: _PacedUdp) -> None:
        """Nothing comes back to say that it has moved. If it cannot be looked up, the old address must serve."""
        with suppress(TransferError):
            if outlet.to not in [address for _, address in await asyncio.to_thread(resolve, to)]:
                self.on_message(f"{to} has a new address")
                await self.aclose()
        self._looked_up_at = time.monotonic()

    async def _try(self, datagram: bytes) -> bool:
        is_due = time.monotonic() > self._looked_up_at + _LOOK_UP_SECONDS
        if is_due and isinstance(self._to, Endpoint) and isinstance(self._outlet, _PacedUdp):
            await self._follow_the_name(self._to, self._outlet)
        if not self._outlet:
            await self.open()
        assert self._outlet
        try:
            taken = await self._outlet.transmit(datagram)
        except OSError as error:
            if error.errno in datagrams.TOO_LARGE:
                cause = f"datagrams of {len(datagram)} bytes are too large for the route: lower --packet-size"
                raise TransferError(f"cannot send to {self._to}: {cause}") from None
            await self.aclose()  # its interface may have been made anew
            await self._wait_out(_Down(f"cannot send to {self._to}: {reason(error)}"))
            return False
        self.is_down |= not taken and isinstance(self._to, Radio)
        return taken

    async def _wait_out(self, error: _Down) -> None:
        if not self._patient and not self.sent:
            raise error
        if not self.is_down:
            self.on_message(f"{error}; holding the pictures until the link is up")
        self.is_down = True
        await asyncio.sleep(_RETRY_SECONDS)

    def _open_udp(self, to: Endpoint) -> _PacedUdp:
        """To the first of its addresses that has a route."""
        troubles, self._looked_up_at = [], time.monotonic()
        try:
            places = resolve(to)
        except TransferError as error:
            raise _Down(str(error)) from None
        for family, address in places:
            try:
                with sending_socket(family, address, self._interface, self._ttl) as trial:
                    trial.connect(address)
                    if mtu := datagrams.route_mtu(trial):
                        self.largest_datagram = mtu - header_bytes(address)
                return _PacedUdp(sending_socket(family, address, self._interface, self._ttl), address, self._bit_rate)
            except (TransferError, OSError) as error:
                troubles.append(f"cannot send to {to}: {reason(error)}" if isinstance(error, OSError) else str(error))
        raise _Down(troubles[0])
