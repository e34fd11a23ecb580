"""The paced socket of a one-way link."""

import asyncio
import errno
import ipaddress
import os
import socket
import struct
import time

from ..common.errors import TransferError, reason
from ..common.links.address import Endpoint, is_numeric, resolve, udp_socket
from ..common.wire.keys import Role, Sealer

_CATCH_UP_SECONDS = 0.02
_PASSING_ERRORS = (errno.ENOBUFS, errno.EAGAIN, errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN)


class Transmitter:
    """A paced socket. The rate counts IP and UDP headers."""

    def __init__(
        self, to: Endpoint, bit_rate: float, key: bytes | None, interface: str | None, ttl: int | None
    ) -> None:
        family, self._address = resolve(to)[0]
        self._to, self._bit_rate = to, bit_rate
        self._header_bytes = 28 if family == socket.AF_INET else 48
        self.sealer = Sealer(key, Role.ONE_WAY)
        self.sent = 0
        self._due = 0.0
        self._udp = udp_socket(family)
        try:
            self._configure(ipaddress.ip_address(self._address[0]).is_multicast, interface, ttl)
        except OSError as error:
            self.close()
            raise TransferError(f"cannot send by the interface '{interface}': {reason(error)}") from None

    def _configure(self, multicast: bool, interface: str | None, ttl: int | None) -> None:
        udp, six = self._udp, self._udp.family == socket.AF_INET6
        level = socket.IPPROTO_IPV6 if six else socket.IPPROTO_IP
        if ttl is not None:
            hops = (
                (socket.IPV6_UNICAST_HOPS, socket.IPV6_MULTICAST_HOPS)
                if six
                else (socket.IP_TTL, socket.IP_MULTICAST_TTL)
            )
            udp.setsockopt(level, hops[multicast], ttl)
        if not six:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if not interface:
            return
        if is_numeric(interface) and not (multicast and not six):
            udp.bind((interface, 0))
        elif not multicast:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(interface))
        elif six:
            udp.setsockopt(level, socket.IPV6_MULTICAST_IF, socket.if_nametoindex(interface))
        elif is_numeric(interface):
            udp.setsockopt(level, socket.IP_MULTICAST_IF, socket.inet_aton(interface))
        else:
            udp.setsockopt(level, socket.IP_MULTICAST_IF, struct.pack("8xi", socket.if_nametoindex(interface)))

    async def send(self, packets: list[bytes]) -> None:
        for packet in packets:
            datagram = self.sealer.seal(packet)
            now = time.monotonic()
            self._due = max(self._due, now - _CATCH_UP_SECONDS) if self.sent else now
            await asyncio.sleep(self._due - now if self._due - now > 0.001 else 0)
            try:
                self._udp.sendto(datagram, self._address)
            except OSError as error:
                if not self.sent or error.errno not in _PASSING_ERRORS:  # a link that was up may come back
                    raise TransferError(f"cannot send to {self._to}: {reason(error)}") from None
            self.sent += 1
            self._due += 8 * (len(datagram) + self._header_bytes) / self._bit_rate

    def close(self) -> None:
        self._udp.close()
