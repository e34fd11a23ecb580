"""HOST[:PORT], a radio, or either with /NAME, and the sockets behind them."""

import errno
import ipaddress
import re
import socket
from dataclasses import replace
from typing import Any, NamedTuple

from ..errors import TransferError, UsageError, reason
from ..system import sockets
from ..system.datagrams import SocketAddress
from .radio_address import Radio, names_radio, split_radio
from .udp import udp_socket

DEFAULT_PORT = 7420


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


Address = Endpoint | Radio


def parse_address(text: str, *, listening: bool = False) -> Address:
    if not names_radio(text.strip()):
        return parse_endpoint(text, listening=listening)
    radio, name = _checked_radio(text.strip())
    return replace(radio, port=f"{radio.port}/{name}") if name else radio


def tuned(address: Address, rate: float | None, **given: Any) -> Address:
    """With the settings that only a radio has."""
    if isinstance(address, Radio):
        return address.tuned(rate, **given)
    for name in (name for name, value in given.items() if value is not None):
        raise UsageError(f"--{name.replace('_', '-')} is for serial: and kiss: links, not {address}")
    return address


def _checked_radio(text: str) -> tuple[Radio, str]:
    radio, name = split_radio(text)
    if not radio.baud:
        parse_endpoint(radio.port)
    return radio, name


def parse_endpoint(text: str, default_port: int = DEFAULT_PORT, *, listening: bool = False) -> Endpoint:
    text = text.strip()
    if text.count(":") > 1 and not text.startswith("["):
        if re.search(r":\d{4,5}$", text) or not _is_ipv6(text):
            raise UsageError(f"'{text}' is ambiguous: put an IPv6 address in brackets, as in [::1]:7420")
        return Endpoint(text, default_port)
    match = re.fullmatch(r"(?:\[([^\]]+)\]|([^\s:/\[\]]*))(?::(.*))?", text)
    if not match or (match[1] and not _is_ipv6(match[1])):
        raise UsageError(f"'{text}' is not HOST or HOST:PORT")
    host, port = match[1] or match[2], match[3]
    if not host or (host.isdigit() and port is None):
        raise UsageError(f"'{text}' names no host: write 127.0.0.1:PORT, or 0.0.0.0:PORT for every address")
    if port is None:
        return Endpoint(host, default_port)
    if not re.fullmatch("[0-9]{1,5}", port) or not (0 if listening else 1) <= int(port) <= 65535:
        raise UsageError(f"'{port}' in '{text}' is not a port from 1 to 65535")
    return Endpoint(host, int(port))


def parse_target(text: str) -> tuple[Address, str]:
    """Everything after the first slash is the name, as it is: no %-escapes, no #fragment."""
    if not isinstance(text, str) or re.match(r"\w+://", text):
        raise UsageError(f"'{text}' is not HOST[:PORT]/NAME")
    if names_radio(text):
        return _checked_radio(text)
    where, _, name = text.partition("/")
    return parse_endpoint(where), name


def resolve(endpoint: Endpoint) -> list[tuple[int, SocketAddress]]:
    """(family, address) pairs, IPv4 first. Blocks on a host name."""
    try:
        found = socket.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise TransferError(f"cannot find the host '{endpoint.host}': {reason(error)}") from None
    pairs: dict[tuple[int, SocketAddress], None] = {(info[0], info[4]): None for info in found}
    return sorted(pairs, key=lambda pair: pair[0] != socket.AF_INET)


def is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def bind_pair(endpoint: Endpoint, *, shared: bool = False) -> tuple[socket.socket, socket.socket]:
    """A UDP and a TCP socket on one port. `shared` lets other processes bind it as well."""
    family, address = resolve(endpoint)[0]
    tries = 20 if endpoint.port == 0 else 1  # a free UDP port may be taken for TCP
    while True:
        pair: list[socket.socket] = []
        try:
            pair += [udp_socket(family), socket.socket(family, socket.SOCK_STREAM)]
            udp, tcp = pair
            sockets.allow_quick_rebind(tcp)
            for each in pair:
                if shared:
                    sockets.share_port(each)
                if family == socket.AF_INET6:
                    each.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            udp.bind(address)
            tcp.bind(udp.getsockname())
            return udp, tcp
        except (OSError, UsageError) as error:
            for each in pair:
                each.close()
            if isinstance(error, UsageError):
                raise
            if not (tries := tries - 1):
                raise cannot_listen(endpoint, error) from None


def cannot_listen(endpoint: Endpoint | str, error: OSError) -> TransferError:
    causes = {
        errno.EADDRINUSE: "the port is already in use",
        errno.EADDRNOTAVAIL: "that is not an address of this machine",
        errno.EACCES: "ports below 1024 need root; choose a higher one",
    }
    return TransferError(f"cannot listen on {endpoint}: {causes.get(error.errno or 0, reason(error))}")


def _is_ipv6(text: str) -> bool:
    return ":" in text and is_numeric(text)
