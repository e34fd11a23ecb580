"""Socket options and ancillary data that asyncio's datagram transports do not offer."""

import socket
import struct
import sys
import time
from contextlib import suppress

MAX_DATAGRAM = 65535
ANCILLARY_BYTES = 128

Ancillary = list[tuple[int, int, bytes]]

# Linux's numbers for options that the socket module does not name.
_LINUX = sys.platform == "linux"
_IP_PKTINFO, _IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_DO = 8, 10, 23, 2
_SO_TIMESTAMPNS, _SO_MEMINFO, _MEMINFO_DROPS = 35, 55, 8


def forbid_fragments(udp: socket.socket) -> None:
    """One lost fragment loses the datagram (RFC 8085, 3.2), so oversized ones should fail outright."""
    if _LINUX:
        udp.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_DO)
        if udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_DO)


def report_destinations(udp: socket.socket) -> None:
    """Have `recvmsg` say which of this host's addresses each datagram came to."""
    if udp.family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif _LINUX:
        udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


def answer_from(ancillary: Ancillary) -> Ancillary:
    """Ancillary data that sends from the address which was asked, by whichever interface routes best."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
            return [(level, kind, bytes(4) + data[4:8] + bytes(4))]
        if (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
            return [(level, kind, data[:16] + bytes(4))]
    return []


def report_arrival_times(udp: socket.socket) -> None:
    if _LINUX:
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def time_in_buffer(ancillary: Ancillary) -> float:
    """How long ago the kernel took the datagram in, or 0 where it does not say."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS) and len(data) == 16:
            whole, nanoseconds = struct.unpack("qq", data)
            return max(0.0, (time.time_ns() - whole * 10**9 - nanoseconds) / 1e9)
    return 0.0


def buffer_drops(udp: socket.socket) -> int | None:
    """Datagrams that this socket's full buffer dropped, or None where the system does not say."""
    if _LINUX:
        with suppress(OSError, struct.error):
            return int(struct.unpack("9I", udp.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[_MEMINFO_DROPS])
    return None
