"""An RFC 862 echo service over UDP and TCP."""

import asyncio
import time
import zlib
from collections import Counter
from contextlib import suppress
from typing import Self

from ..common.links.address import Endpoint, bind_pair
from ..common.links.udp import UdpLink
from ..common.rate_limit import Buckets
from ..common.system import datagrams
from ..common.system.datagrams import Arrival, SocketAddress
from ..common.system.runtime import cancel

DEFAULT_RATE = 5000
_PACKET_BYTES = 1500  # longer datagrams, and TCP bytes, count as several packets
_FIRST_CLIENT_PORT = 1024
_LOOP_REPEATS, _LOOP_MEMORY = 64, 65536
_MAX_CONNECTIONS, _MAX_SOURCE_CONNECTIONS, _IDLE_SECONDS = 256, 16, 60.0


class Guard:
    """Decides which datagrams are echoed. No I/O.

    One forged datagram could bounce between two echo services for ever. Service ports get no
    answer at all; from other ports every 64th identical datagram gets none, which ends a loop.
    """

    def __init__(self, own_port: int, rate: float) -> None:
        self.buckets = Buckets(rate)
        self._own_port = own_port
        self._repeats: Counter[tuple[SocketAddress, int]] = Counter()

    def allows(self, datagram: bytes, source: SocketAddress, now: float) -> bool:
        if source[1] < _FIRST_CLIENT_PORT or source[1] == self._own_port:
            return False
        if not self.buckets.take(source[0], now, max(1.0, len(datagram) / _PACKET_BYTES)):
            return False
        if len(self._repeats) >= _LOOP_MEMORY:
            self._repeats = Counter({key: count for key, count in self._repeats.most_common(256) if count > 1})
        key = source, zlib.crc32(datagram)
        self._repeats[key] += 1
        return self._repeats[key] % _LOOP_REPEATS != 0


class EchoServer:
    def __init__(self, endpoint: Endpoint, rate: float = DEFAULT_RATE) -> None:
        self.endpoint, self._rate = endpoint, rate
        self.echoed = self.dropped = 0
        self._connections: dict[asyncio.Task[None], str] = {}

    async def __aenter__(self) -> Self:
        udp, listener = bind_pair(self.endpoint)
        self.endpoint = Endpoint(*udp.getsockname()[:2])
        self._guard = Guard(self.endpoint.port, self._rate)
        datagrams.report_destinations(udp)
        self._link = UdpLink(udp, self._on_arrival)
        self._server = await asyncio.start_server(self._accept, sock=listener)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._link.close()
        self._server.close()
        await cancel(*self._connections)

    def _on_arrival(self, arrival: Arrival) -> None:
        if self._guard.allows(arrival.datagram, arrival.peer.address, time.monotonic()):
            self.echoed += self._link.send(arrival.datagram, arrival.peer)
        else:
            self.dropped += 1

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host = (writer.get_extra_info("peername") or [""])[0]
        hosts = list(self._connections.values())
        if len(hosts) >= _MAX_CONNECTIONS or hosts.count(host) >= _MAX_SOURCE_CONNECTIONS:
            writer.transport.abort()
            return
        task = asyncio.create_task(self._echo(reader, writer, host))
        self._connections[task] = host
        task.add_done_callback(self._connections.pop)

    async def _echo(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, host: str) -> None:
        try:
            with suppress(OSError):
                while data := await asyncio.wait_for(reader.read(16 * _PACKET_BYTES), _IDLE_SECONDS):
                    while not self._guard.buckets.take(host, time.monotonic(), len(data) / _PACKET_BYTES):
                        await asyncio.sleep(0.005)
                    if writer.is_closing():
                        return
                    writer.write(data)
                    await asyncio.wait_for(writer.drain(), _IDLE_SECONDS)
                writer.close()
                await asyncio.wait_for(writer.wait_closed(), _IDLE_SECONDS)
        finally:
            writer.transport.abort()
