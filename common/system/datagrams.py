"""What only some systems can do with a UDP socket. Elsewhere each function does the plain thing."""

import errno
import socket
import struct
import sys
import time
from contextlib import suppress
from typing import Any, NamedTuple

MAX_DATAGRAM = 65535
_ANCILLARY_BYTES = 128

SocketAddress = tuple[Any, ...]
Ancillary = tuple[tuple[int, int, bytes], ...]

# Windows reports a closed port as a reset, and numbers an oversized datagram's error in its own way.
UNREACHABLE = (errno.ECONNREFUSED, errno.ECONNRESET, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EPERM, errno.EACCES)
TOO_LARGE = (errno.EMSGSIZE, 10040)

# Linux's numbers for options that the socket module does not name.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_DO = 8, 10, 23, 2
_IP_MTU, _IPV6_MTU, _IPV6_RECVPKTINFO, _IPV6_PKTINFO = 14, 24, 49, 50
_SO_TIMESTAMPNS, _SO_MEMINFO, _MEMINFO_DROPS = 35, 55, 8


class Peer(NamedTuple):
    address: SocketAddress
    reply_from: Ancillary = ()  # makes an answer leave from the address that was asked
    callsign: str = ""  # on a radio, if its frames bear one
    framing_bytes: int = 0  # on a radio, what its frames add to a datagram
    camera: bytes = b""  # the tag of a camera that has a key of its own


class Arrival(NamedTuple):
    datagram: bytes
    peer: Peer
    waited: float  # seconds since the kernel took it in, or 0 where it does not say


def receive(udp: socket.socket) -> Arrival:
    if sys.platform == "linux":
        datagram, ancillary, _, address = udp.recvmsg(MAX_DATAGRAM, _ANCILLARY_BYTES)
        return Arrival(datagram, Peer(address, _reply_from(ancillary)), _time_in_buffer(ancillary))
    datagram, address = udp.recvfrom(MAX_DATAGRAM)
    return Arrival(datagram, Peer(address), 0.0)


def send(udp: socket.socket, datagram: bytes, peer: Peer) -> None:
    if sys.platform == "linux" and peer.reply_from:
        udp.sendmsg([datagram], peer.reply_from, 0, peer.address)
    else:
        udp.sendto(datagram, peer.address)


def forbid_fragments(udp: socket.socket) -> None:
    """One lost fragment loses the datagram (RFC 8085, 3.2), so oversized ones should fail outright."""
    if sys.platform == "linux":
        udp.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_DO)
        if udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_DO)


def route_mtu(connected: socket.socket) -> int | None:
    if sys.platform == "linux":
        with suppress(OSError):
            if connected.family == socket.AF_INET6:
                return connected.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)
            return connected.getsockopt(socket.IPPROTO_IP, _IP_MTU)
    return None


def report_destinations(udp: socket.socket) -> None:
    """Have `receive` note which of this host's addresses each datagram came to."""
    if sys.platform == "linux":
        if udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVPKTINFO, 1)
        else:
            udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


def report_arrival_times(udp: socket.socket) -> None:
    if sys.platform == "linux":
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def buffer_drops(udp: socket.socket) -> int | None:
    """Datagrams that this socket's full buffer dropped, or None where the system does not say."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            return int(struct.unpack("9I", udp.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[_MEMINFO_DROPS])
    return None


def _reply_from(ancillary: list[tuple[int, int, bytes]]) -> Ancillary:
    """The address that was asked, by whichever interface routes best."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
            return ((level, kind, bytes(4) + data[4:8] + bytes(4)),)
        if (level, kind) == (socket.IPPROTO_IPV6, _IPV6_PKTINFO):
            return ((level, kind, data[:16] + bytes(4)),)
    return ()


def _time_in_buffer(ancillary: list[tuple[int, int, bytes]]) -> float:
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS) and len(data) == 16:
            whole, nanoseconds = struct.unpack("qq", data)
            return max(0.0, (time.time_ns() - whole * 10**9 - nanoseconds) / 1e9)
    return 0.0
