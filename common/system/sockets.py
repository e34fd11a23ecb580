"""Ports, network interfaces and TCP figures, where systems differ."""

import ipaddress
import os
import socket
import struct
import sys
from contextlib import suppress

from ..errors import UsageError
from .datagrams import SocketAddress

_TOTAL_RETRANSMITS_AT = 100  # in Linux's struct tcp_info
# macOS calls the idle time TCP_KEEPALIVE. The last covers data that is never acknowledged, in milliseconds.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 8, "TCP_KEEPALIVE": 8, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 4, "TCP_USER_TIMEOUT": 20_000}


def allow_quick_rebind(listener: socket.socket) -> None:
    """Windows allows it unasked, and there this option would let another program take the port."""
    if sys.platform != "win32":
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def share_port(each: socket.socket) -> None:
    """Only Linux spreads clients over the processes that share a port."""
    if sys.platform == "linux":
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    else:
        raise UsageError("several workers can share a port only on Linux")


def notice_dead_peer(tcp: socket.socket) -> None:
    """Within about 20 s, where the system lets that be set. A peer that loses power says nothing."""
    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        with suppress(AttributeError, OSError):
            tcp.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def reset_on_close(tcp: socket.socket) -> socket.socket:
    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0))
    return tcp


def retransmissions(tcp: socket.socket) -> int | None:
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
            return int(struct.unpack_from("I", info, _TOTAL_RETRANSMITS_AT)[0])
    return None


def bind_to_group(udp: socket.socket, group: SocketAddress) -> None:
    """Binding the group's address keeps other traffic to the port out, but Windows refuses it."""
    udp.bind(("", group[1]) if sys.platform == "win32" else group)


def bind_to_interface(udp: socket.socket, name: str) -> None:
    if sys.platform == "linux":
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(name))
    else:
        raise OSError("on this system, give its address")


def ipv4_interface_request(index: int) -> bytes:
    """What follows the group in a multicast option that names an interface by its index."""
    if sys.platform == "linux":
        return struct.pack("4xi", index)
    raise OSError("on this system, give its IPv4 address")


def index_of_ipv6(address: ipaddress.IPv6Address) -> int:
    """The interface that has this address."""
    if sys.platform == "linux":
        with open("/proc/net/if_inet6") as table:
            found = {int(row[1], 16) for row in map(str.split, table) if row[0] == address.packed.hex()}
        if len(found) == 1:
            return found.pop()
        raise OSError("several interfaces have that address: add %NAME" if found else "no interface has that address")
    raise OSError("on this system, give its name, or its address with a %scope")
