"""What carries datagrams: UDP, a serial modem or a KISS TNC."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..system.datagrams import Arrival, Peer


class Link(Protocol):
    def send(self, datagram: bytes, peer: Peer | None = None) -> bool:
        """Whether the system took it. A link with one far end needs no `peer`."""

    def read(self) -> None:
        """Hand over now whatever has arrived."""

    async def aclose(self) -> None:
        """After what it has taken has left."""


class Handlers(NamedTuple):
    on_arrival: Callable[[Arrival], None] = lambda arrival: None
    on_idle: Callable[[], None] = lambda: None  # follows each run of arrivals
    on_error: Callable[[OSError], None] = lambda error: None
    on_notice: Callable[[str], None] = lambda text: None  # the link went down, or came back
    on_change: Callable[[], None] = lambda: None  # this end has a new way out, which is worth trying at once
    is_patient: bool = False  # a modem that is absent at the start is waited for
