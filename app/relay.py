"""A bad link on loopback: a UDP relay that loses, delays, reorders and duplicates, from a seed."""

import asyncio
import random
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Self

from stillwire.common.links.address import SocketAddress, udp_socket
from stillwire.common.protection.channel import Channel
from stillwire.common.system.datagrams import MAX_DATAGRAM

_LOOPBACK = "127.0.0.1"


class Relay:
    """Each client gets its own port toward the target, as behind a NAT."""

    def __init__(
        self,
        target_port: int,
        channel: Channel,
        rtt: float = 0.0,
        *,
        jitter: float = 0.0,
        duplicates: float = 0.0,
        bit_rate: float | None = None,
        seed: int = 0,
    ) -> None:
        self.drop: Callable[[bytes, bool], bool] = lambda datagram, upward: False  # for scripted faults
        self.bytes_in: Counter[bool] = Counter()  # by whether they went up, toward the target
        self._target = (_LOOPBACK, target_port)
        self._rtt, self._jitter, self._duplicates, self._bit_rate = rtt, jitter, duplicates, bit_rate
        self._rng = random.Random(seed)
        self._losses = {upward: channel.losses(random.Random(f"{seed} {upward}")) for upward in (True, False)}
        self._free_at = {True: 0.0, False: 0.0}
        self._upstream: dict[SocketAddress, socket.socket] = {}

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._front = udp_socket(socket.AF_INET)
        self._front.bind((_LOOPBACK, 0))
        self.port: int = self._front.getsockname()[1]
        self._loop.add_reader(self._front, self._from_clients)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.rebind()
        self._loop.remove_reader(self._front)
        self._front.close()

    def rebind(self) -> None:
        """Forget the clients' ports, as a NAT does."""
        for udp in self._upstream.values():
            self._loop.remove_reader(udp)
            udp.close()
        self._upstream.clear()

    def _from_clients(self) -> None:
        with suppress(OSError):
            while True:
                datagram, client = self._front.recvfrom(MAX_DATAGRAM)
                if client not in self._upstream:
                    udp = self._upstream[client] = udp_socket(socket.AF_INET)
                    udp.bind((_LOOPBACK, 0))
                    self._loop.add_reader(udp, partial(self._from_target, udp, client))
                self._carry(datagram, True, self._upstream[client], self._target)

    def _from_target(self, udp: socket.socket, client: SocketAddress) -> None:
        with suppress(OSError):
            while True:
                self._carry(udp.recv(MAX_DATAGRAM), False, self._front, client)

    def _carry(self, datagram: bytes, upward: bool, udp: socket.socket, to: SocketAddress) -> None:
        self.bytes_in[upward] += len(datagram)
        delay = self._rtt / 2
        if self._bit_rate:
            now = self._loop.time()
            self._free_at[upward] = max(self._free_at[upward], now) + 8 * len(datagram) / self._bit_rate
            delay += self._free_at[upward] - now
        if self.drop(datagram, upward) or next(self._losses[upward]):
            return
        for _ in range(1 + (self._rng.random() < self._duplicates)):
            if wait := delay + self._jitter * self._rng.random():
                self._loop.call_later(wait, _send, udp, datagram, to)
            else:
                _send(udp, datagram, to)


def _send(udp: socket.socket, datagram: bytes, to: SocketAddress) -> None:
    with suppress(OSError):
        udp.sendto(datagram, to)
