"""A client's link to one far end."""

import asyncio
import errno
import socket
import time
from contextlib import suppress
from typing import NamedTuple

from ..errors import TransferError
from ..silence import Silence
from ..system import datagrams
from ..system.datagrams import Peer, SocketAddress
from .address import Address, is_numeric, resolve
from .link import Handlers, Link
from .radio_address import Radio
from .udp import UdpLink, connected_socket

_OUR_ADDRESS_CHANGED = (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.ENODEV)

_WATCH_SECONDS = 1.0


class Place(NamedTuple):
    """One of the addresses that a name leads to."""

    family: int
    address: SocketAddress


async def places_of(address: Address) -> list[Place]:
    if isinstance(address, Radio):
        return [Place(0, (str(address), 0))]
    found = resolve(address) if is_numeric(address.host) else await asyncio.to_thread(resolve, address)
    return [Place(*each) for each in found]


async def places_after_silence(address: Address, places: list[Place], silence: Silence) -> list[Place]:
    """The one to try next comes first. The name may lead elsewhere by now, or to several addresses."""
    if not silence.take_try():
        return places
    found = places
    if silence.take_look_up(time.monotonic()):
        with suppress(TransferError):
            found = await places_of(address)
    after = found.index(places[0]) + 1 if places[0] in found else 0
    return found[after:] + found[:after]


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
        self._source = self._source_address()
        self._watch()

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
        self._watching.cancel()
        self.close()

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None

    def _watch(self) -> None:
        self._watching = asyncio.get_running_loop().call_later(_WATCH_SECONDS, self._look)

    def _look(self) -> None:
        before, self._source = self._source, self._source_address()
        self._watch()
        if self._source and self._source != before:
            if self._link and self._link.address[0] != self._source:
                self.close()
            self._handlers.on_change()

    def _source_address(self) -> str | None:
        """Which of ours the system would send from, if it has a route. Asking sends nothing."""
        with suppress(OSError), socket.socket(self._place.family, socket.SOCK_DGRAM) as trial:
            trial.connect(self._place.address)
            return str(trial.getsockname()[0])
        return None

    def _on_error(self, error: OSError) -> None:
        if error.errno in _OUR_ADDRESS_CHANGED:
            self.close()
        self._handlers.on_error(error)
