"""A bad link on loopback: a UDP relay that loses, delays, reorders and duplicates, from a seed."""

import asyncio
import heapq
import itertools
import math
import random
import socket
import time
from collections import Counter
from collections.abc import Callable
from typing import Self

from stillwire.common.links.udp import UdpLink, udp_socket
from stillwire.common.protection.channel import Channel
from stillwire.common.system.datagrams import Arrival, Peer
from stillwire.simulation.capacity import Capacity, Even
from stillwire.simulation.pipe import Pipe

_LOOPBACK, _TIMER_STEP = "127.0.0.1", 0.001


class Relay:
    """Each client gets its own port toward the target, as behind a NAT. A `capacity` takes the place of `bit_rate`."""

    def __init__(
        self,
        target_port: int,
        channel: Channel,
        rtt: float = 0.0,
        *,
        jitter: float = 0.0,
        duplicates: float = 0.0,
        bit_rate: float | None = None,
        capacity: Capacity | None = None,
        queue: float = math.inf,
        seed: int = 0,
        host: str = _LOOPBACK,
    ) -> None:
        self.drop: Callable[[bytes, bool], bool] = lambda datagram, upward: False  # for scripted faults
        self.bytes_in: Counter[bool] = Counter()  # by whether they went up, toward the target
        self._target = Peer((host, target_port))
        self._jitter, self._duplicates, self._rng = jitter, duplicates, random.Random(seed)
        even = Even(bit_rate) if bit_rate else None
        self._pipes = {
            upward: Pipe(capacity or even, rtt / 2, queue, channel.losses(random.Random(f"{seed} {upward}")))
            for upward in (True, False)
        }
        self._flying: list[tuple[float, int, bytes, UdpLink, Peer]] = []
        self._order, self._started = itertools.count(), time.monotonic()
        self._timer: asyncio.TimerHandle | None = None
        self._upstream: dict[Peer, UdpLink] = {}

    async def __aenter__(self) -> Self:
        self._front = _link(_LOOPBACK, self._from_client)
        self.port: int = self._front.address[1]
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._flying.clear()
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
        now, is_dropped = time.monotonic() - self._started, self.drop(datagram, upward)
        if (arrival := self._pipes[upward].arrival(len(datagram), now)) is not None and not is_dropped:
            for _ in range(1 + (self._rng.random() < self._duplicates)):
                due = self._started + arrival + self._jitter * self._rng.random()
                heapq.heappush(self._flying, (due, next(self._order), datagram, link, to))
            self._deliver()

    def _deliver(self) -> None:
        """By one timer, since uvloop rounds each to a millisecond, which would reorder packets."""
        if self._timer:
            self._timer.cancel()
        while self._flying and self._flying[0][0] <= time.monotonic():
            *_, datagram, link, to = heapq.heappop(self._flying)
            link.send(datagram, to)
        if self._flying:
            wait = max(_TIMER_STEP, self._flying[0][0] - time.monotonic())
            self._timer = asyncio.get_running_loop().call_later(wait, self._deliver)


def _link(host: str, on_arrival: Callable[[Arrival], None]) -> UdpLink:
    udp = udp_socket(socket.AF_INET)
    udp.bind((host, 0))
    return UdpLink(udp, on_arrival)
