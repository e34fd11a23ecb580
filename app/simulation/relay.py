"""A bad link on loopback: a UDP relay that loses, delays, reorders and duplicates, from a seed."""

import asyncio
import random
import socket
from collections import Counter
from collections.abc import Callable
from typing import Self

from stillwire.common.links.udp import UdpLink, udp_socket
from stillwire.common.protection.channel import Channel
from stillwire.common.system.datagrams import Arrival, Peer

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
        host: str = _LOOPBACK,
    ) -> None:
        self.drop: Callable[[bytes, bool], bool] = lambda datagram, upward: False  # for scripted faults
        self.bytes_in: Counter[bool] = Counter()  # by whether they went up, toward the target
        self._target = Peer((host, target_port))
        self._rtt, self._jitter, self._duplicates, self._bit_rate = rtt, jitter, duplicates, bit_rate
        self._rng = random.Random(seed)
        self._losses = {upward: channel.losses(random.Random(f"{seed} {upward}")) for upward in (True, False)}
        self._free_at = {True: 0.0, False: 0.0}
        self._upstream: dict[Peer, UdpLink] = {}

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._front = _link(_LOOPBACK, self._from_client)
        self.port: int = self._front.address[1]
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.rebind()
        self._front.close()

    def rebind(self) -> None:
        """Forget the clients' ports, as a NAT does."""
        for link in self._upstream.values():
            link.close()
        self._upstream.clear()

    def _from_client(self, arrival: Arrival) -> None:
        client = arrival.peer
        if client not in self._upstream:
            self._upstream[client] = _link(
                _LOOPBACK if self._target.address[0] == _LOOPBACK else "",
                lambda back: self._carry(back.datagram, False, self._front, client),
            )
        self._carry(arrival.datagram, True, self._upstream[client], self._target)

    def _carry(self, datagram: bytes, upward: bool, link: UdpLink, to: Peer) -> None:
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
                self._loop.call_later(wait, link.send, datagram, to)
            else:
                link.send(datagram, to)


def _link(host: str, on_arrival: Callable[[Arrival], None]) -> UdpLink:
    udp = udp_socket(socket.AF_INET)
    udp.bind((host, 0))
    return UdpLink(udp, on_arrival)
