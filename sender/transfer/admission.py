"""The limits on transfers, on the request rate and on the bytes that transfers hold."""

import ipaddress
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

from ...common.links.address import is_numeric
from ...common.rate_limit import Bucket, Buckets
from ...common.system.datagrams import SocketAddress
from ..settings import Settings
from .refusal import Refusal, busy

_EVERYONE = ""


class Sized(Protocol):
    @property
    def size(self) -> int: ...


@dataclass(eq=False)
class _Pushed:
    size: int


@lru_cache(maxsize=1024)
def _network(host: str) -> str:
    """One IPv6 customer has a whole /64."""
    if ":" not in host or not is_numeric(host):
        return host
    address = ipaddress.IPv6Address(host.partition("%")[0])
    return str(address.ipv4_mapped or ipaddress.IPv6Network((address, 64), strict=False))


class Usage(Counter[str]):
    """An amount for each client and in all, that forgets clients who use nothing."""

    def add(self, client: str, amount: int) -> None:
        for key in (client, _EVERYONE):
            self[key] += amount
            if not self[key]:
                del self[key]

    @property
    def overall(self) -> int:
        return self[_EVERYONE]

    def refusal(self, client: str, amount: int, each: int, in_all: int, what: str) -> Refusal | None:
        if self[client] + amount > each:
            return busy(f"this client is at its limit of {each} {what}")
        return busy(f"it is at its limit of {in_all} {what}") if self.overall + amount > in_all else None


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.draining = False
        self.transfers = Usage()
        self._rate, self._client_rates = (
            Bucket(settings.max_request_rate),
            Buckets(settings.max_client_request_rate),
        )
        self._holders: Counter[tuple[str, Sized]] = Counter()
        self._held: Counter[str] = Counter()

    def client_of(self, address: SocketAddress) -> str:
        return f"{address[0]} {address[1]}" if self._settings.behind_proxy else _network(address[0])

    def admit(self, client: str, now: float) -> Refusal | None:
        """Unless it refuses, `leave` must follow."""
        limits = self._settings
        if self.draining:
            return busy("it is shutting down")
        if refusal := self.transfers.refusal(client, 1, limits.max_client_transfers, limits.max_transfers, "transfers"):
            return refusal
        if not self._client_rates.take(client, now):
            return busy(f"this client is over its limit of {limits.max_client_request_rate} requests a second")
        if not self._rate.take(now):
            return busy(f"it is over its limit of {limits.max_request_rate} requests a second")
        self.transfers.add(client, 1)
        return None

    def admit_push(self, client: str, size: int, now: float) -> str | Callable[[], None]:
        """The cause of a refusal, or what to call when the picture is in."""
        if refusal := self.admit(client, now):
            return refusal.text
        if refusal := self.hold(client, pushed := _Pushed(size)):
            self.leave(client)
            return refusal.text

        def leave() -> None:
            self.release(client, pushed)
            self.leave(client)

        return leave

    def leave(self, client: str) -> None:
        self.transfers.add(client, -1)

    def hold(self, client: str, payload: Sized) -> Refusal | None:
        """A picture counts once, however many transfers share it. Unless it refuses, `release` must follow."""
        limits = {client: self._settings.max_client_active_bytes, _EVERYONE: self._settings.max_active_bytes}
        for key, limit in limits.items():
            if not self._holders[key, payload] and self._held[key] + payload.size > limit:
                return busy(f"this transfer would pass its limit of {limit} bytes in progress")
        for key in limits:
            self._held[key] += 0 if self._holders[key, payload] else payload.size
            self._holders[key, payload] += 1
        return None

    def release(self, client: str, payload: Sized) -> None:
        for key in (client, _EVERYONE):
            self._holders[key, payload] -= 1
            if not self._holders[key, payload]:
                del self._holders[key, payload]
                self._held[key] -= payload.size
                if not self._held[key]:
                    del self._held[key]
