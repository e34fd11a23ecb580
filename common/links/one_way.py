"""The sockets at the two ends of a one-way link: unicast, broadcast or multicast, by a chosen interface."""

import ipaddress
import socket
import struct

from ..errors import TransferError, reason
from ..system import datagrams, sockets
from ..system.datagrams import SocketAddress
from .address import Endpoint, cannot_listen, is_numeric, resolve
from .udp import udp_socket


def is_multicast(address: SocketAddress) -> bool:
    return ipaddress.ip_address(address[0]).is_multicast


def sending_socket(family: int, to: SocketAddress, interface: str | None, ttl: int | None) -> socket.socket:
    udp, six, multicast = udp_socket(family), family == socket.AF_INET6, is_multicast(to)
    level = socket.IPPROTO_IPV6 if six else socket.IPPROTO_IP
    try:
        datagrams.forbid_fragments(udp)
        if ttl is not None and six:
            udp.setsockopt(level, socket.IPV6_MULTICAST_HOPS if multicast else socket.IPV6_UNICAST_HOPS, ttl)
        elif ttl is not None:
            udp.setsockopt(level, socket.IP_MULTICAST_TTL if multicast else socket.IP_TTL, ttl)
        if not six:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if interface and not multicast:
            _send_unicast_by(udp, interface)
        elif interface and six:
            udp.setsockopt(level, socket.IPV6_MULTICAST_IF, _index(interface))
        elif interface:
            request = _ipv4_request(interface)
            udp.setsockopt(level, socket.IP_MULTICAST_IF, request if _is_ipv4(interface) else bytes(4) + request)
    except OSError as error:
        udp.close()
        raise TransferError(f"cannot send by the interface '{interface}': {reason(error)}") from None
    return udp


def listening_socket(endpoint: Endpoint, interface: str | None) -> socket.socket:
    """Joins the group if the address is multicast."""
    family, address = resolve(endpoint)[0]
    udp = udp_socket(family)
    try:
        if is_multicast(address):
            _join(udp, address, interface)
        else:
            udp.bind(address)
    except OSError as error:
        udp.close()
        raise cannot_listen(f"{endpoint} by the interface '{interface}'" if interface else endpoint, error) from None
    return udp


def _join(udp: socket.socket, address: SocketAddress, interface: str | None) -> None:
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    group = ipaddress.ip_address(address[0]).packed
    if udp.family == socket.AF_INET6:
        index = _index(interface) if interface else address[3]
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group + struct.pack("I", index))
        address = (*address[:3], index)
    else:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + _ipv4_request(interface or "0.0.0.0"))
    sockets.bind_to_group(udp, address)


def _send_unicast_by(udp: socket.socket, interface: str) -> None:
    if not is_numeric(interface):
        sockets.bind_to_interface(udp, interface)
    elif _is_ipv4(interface) != (udp.family == socket.AF_INET):
        raise OSError("its address and the destination's are of different IP versions")
    elif _is_ipv4(interface):
        udp.bind((interface, 0))
    else:
        scope = _index(interface) if ipaddress.ip_address(interface).is_link_local else 0
        udp.bind((interface.partition("%")[0], 0, 0, scope))


def _is_ipv4(interface: str) -> bool:
    return is_numeric(interface) and ":" not in interface


def _ipv4_request(interface: str) -> bytes:
    return socket.inet_aton(interface) if _is_ipv4(interface) else sockets.ipv4_interface_request(_index(interface))


def _index(interface: str) -> int:
    """Of an interface given by its name or an IPv6 address."""
    if not is_numeric(interface):
        return socket.if_nametoindex(interface)
    if _is_ipv4(interface):
        raise OSError("for an IPv6 group, give its name or an IPv6 address")
    address = ipaddress.IPv6Address(interface)
    if scope := address.scope_id:
        return int(scope) if scope.isdigit() else socket.if_nametoindex(scope)
    return sockets.index_of_ipv6(address)
