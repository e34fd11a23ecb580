"""The kernel's own TCP, carried through a UDP echo port.

A TCP echo server splits the path into two connections, each recovering from loss over half of
it, so it cannot be compared with UDP. Here a local client connects to a made-up peer behind a
TUN device. Each of its IP packets goes to the echo port and back, and re-enters with source
and destination swapped, so it reaches a local listener as if from that peer. Replies do the
same. Swapping leaves both checksums valid.
"""

import os
import random
import select
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..common.errors import StillwireError, reason
from ..common.system.sockets import reset_on_close
from ..common.system.tun import open_tun
from .patterns import Pattern
from .tcp import PATIENCE_SECONDS, connect, time_stream
from .udp import TICK_SECONDS

_MTU = 1200
_RUN_BYTES = 8


class Tun:
    """The device, and the made-up addresses at its two ends."""

    def __init__(self) -> None:
        # From the range that RFC 2544 sets aside for benchmarks.
        third, fourth = random.randrange(256), 2 * random.randrange(1, 127)
        self.local, self.peer = f"198.19.{third}.{fourth}", f"198.19.{third}.{fourth + 1}"
        try:
            self.descriptor = open_tun(self.local, self.peer, _MTU)
        except OSError as error:
            raise StillwireError(
                f"--tcp-in-udp cannot make a TUN device: {reason(error)}; it needs Linux, and root or CAP_NET_ADMIN"
            ) from None

    def close(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1


def probe_tunnel(tun: Tun, udp: socket.socket, pattern: Pattern, stop: threading.Event) -> dict[str, Any]:
    try:
        with ExitStack() as stack:
            listener = stack.enter_context(socket.create_server((tun.local, 0)))
            listener.settimeout(PATIENCE_SECONDS)
            port = listener.getsockname()[1]
            stack.enter_context(_carrying(tun, udp, port))
            # Reset, so that nothing is retransmitted toward the peer once its route has gone.
            client = stack.enter_context(reset_on_close(socket.socket()))
            seconds = connect(client, (tun.peer, port), stop)
            client.send(b"\0")  # completes the handshake at the listener even if the last ACK was lost
            server = stack.enter_context(reset_on_close(listener.accept()[0]))
            server.settimeout(PATIENCE_SECONDS)
            server.recv(1)
            return {"connect_ms": round(1000 * seconds, 3), **time_stream(client, server, pattern, stop)}
    except OSError as error:
        return {"error": reason(error).lower()}


@contextmanager
def _carrying(tun: Tun, udp: socket.socket, port: int) -> Iterator[None]:
    run, done = os.urandom(_RUN_BYTES), threading.Event()
    addresses = socket.inet_aton(tun.local) + socket.inet_aton(tun.peer)

    def is_ours(packet: bytes) -> bool:
        """Only this connection passes, so the echo host cannot reach any other local service."""
        plain_tcp = len(packet) >= 40 and packet[0] == 0x45 and packet[9] == socket.IPPROTO_TCP
        return plain_tcp and packet[12:20] == addresses and ports.allows(packet[20:22], packet[22:24])

    def carry() -> None:
        while not done.is_set():
            for ready in select.select([tun.descriptor, udp.fileno()], [], [], TICK_SECONDS)[0]:
                with suppress(OSError):
                    if ready == tun.descriptor:
                        if is_ours(packet := os.read(tun.descriptor, 1 << 16)):
                            ports.learn(packet[20:22], packet[22:24])
                            udp.send(run + packet)
                    elif (echo := udp.recv(1 << 16)).startswith(run) and is_ours(packet := echo[_RUN_BYTES:]):
                        os.write(tun.descriptor, packet[:12] + packet[16:20] + packet[12:16] + packet[20:])

    ports = _Ports(port)
    thread = threading.Thread(target=carry, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class _Ports:
    """The listener's port, and the client's once its first packet has shown it."""

    def __init__(self, listener: int) -> None:
        self._listener, self._client = listener.to_bytes(2), b""

    def learn(self, source: bytes, destination: bytes) -> None:
        if destination == self._listener and not self._client:
            self._client = source

    def allows(self, source: bytes, destination: bytes) -> bool:
        return destination == self._listener or (source, destination) == (self._listener, self._client)
