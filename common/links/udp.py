"""UDP sockets, and the one way in which an event loop drives them."""

import socket
from collections.abc import Callable
from contextlib import suppress

from ..system import datagrams
from ..system.datagrams import Arrival, Peer, SocketAddress
from ..system.readiness import watch_readable

BURST_PACKETS = 16  # the most that leave back to back
_BUFFER_BYTES = 4 << 20
_READS_IN_A_ROW = 64  # then timers and other sockets get a turn


def udp_socket(family: int) -> socket.socket:
    """Non-blocking, with buffers as large as the system allows."""
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.setblocking(False)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
    return udp


def connected_socket(family: int, address: SocketAddress) -> socket.socket:
    udp = udp_socket(family)
    try:
        udp.connect(address)
    except OSError:
        udp.close()
        raise
    return udp


def header_bytes(address: SocketAddress) -> int:
    """What IP and UDP add to a datagram."""
    return 48 if ":" in address[0] and "." not in address[0] else 28


class UdpLink:
    """Owns a socket, and hands over what arrives. `on_idle` follows each run of arrivals."""

    def __init__(
        self,
        udp: socket.socket,
        on_arrival: Callable[[Arrival], None],
        on_idle: Callable[[], None] = lambda: None,
        on_error: Callable[[OSError], None] = lambda error: None,
    ) -> None:
        self.address: SocketAddress = udp.getsockname()
        self._udp, self._on_arrival, self._on_idle, self._on_error = udp, on_arrival, on_idle, on_error
        self._stop_watching = watch_readable(udp, self.read)
        self._closed = False

    def send(self, datagram: bytes, peer: Peer | None = None) -> bool:
        """Whether the system took it. A connected socket needs no `peer`."""
        try:
            if peer:
                datagrams.send(self._udp, datagram, peer)
            else:
                self._udp.send(datagram)
        except OSError as error:
            self._on_error(error)
            return False
        return True

    def read(self) -> None:
        for _ in range(_READS_IN_A_ROW):
            if self._closed:
                break
            try:
                arrival = datagrams.receive(self._udp)
            except BlockingIOError:
                break
            except OSError as error:
                self._on_error(error)
                break
            self._on_arrival(arrival)
        self._on_idle()

    async def aclose(self) -> None:
        self.close()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._stop_watching()
            self._udp.close()
