"""A client's link to one far end."""

import asyncio
import errno
from typing import NamedTuple

from ..system import datagrams
from ..system.datagrams import Peer, SocketAddress
from .address import Address, is_numeric, resolve
from .link import Handlers, Link
from .radio_address import Radio
from .udp import UdpLink, connected_socket

_OUR_ADDRESS_CHANGED = (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.ENODEV)


class Place(NamedTuple):
    """One of the addresses that a name leads to."""

    family: int
    address: SocketAddress


async def places_of(address: Address) -> list[Place]:
    if isinstance(address, Radio):
        return [Place(0, (str(address), 0))]
    found = resolve(address) if is_numeric(address.host) else await asyncio.to_thread(resolve, address)
    return [Place(*each) for each in found]


async def dial(address: Address, place: Place, handlers: Handlers) -> Link:
    if not isinstance(address, Radio):
        return DialledUdp(place, handlers)
    from .radio import RadioLink  # its library is slow to load

    return await RadioLink.open(address, handlers)


class DialledUdp:
    """Its socket is opened when it is needed, and again if this machine's address changes."""

    def __init__(self, place: Place, handlers: Handlers) -> None:
        self._place, self._handlers = place, handlers
        self._link: UdpLink | None = None

    def send(self, datagram: bytes, peer: Peer | None = None) -> bool:
        if self._link is None:
            try:
                udp = connected_socket(*self._place)
            except OSError as error:
                self._handlers.on_error(OSError(errno.EHOSTUNREACH, error.strerror))
                return False
            datagrams.forbid_fragments(udp)
            datagrams.report_arrival_times(udp)
            self._link = UdpLink(udp, self._handlers.on_arrival, self._handlers.on_idle, self._on_error)
        return self._link.send(datagram)

    def read(self) -> None:
        if self._link:
            self._link.read()

    async def aclose(self) -> None:
        self.close()

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None

    def _on_error(self, error: OSError) -> None:
        if error.errno in _OUR_ADDRESS_CHANGED:
            self.close()
        self._handlers.on_error(error)
