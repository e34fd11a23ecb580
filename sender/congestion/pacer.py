"""What the core asks of pacing, whatever the link. No I/O."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from ...common.system.datagrams import SocketAddress
from .controller import Settled
from .flow import Flow
from .overflow import Verdict

F = TypeVar("F", bound=Flow)


class LinkState(NamedTuple):
    """One flow's share of the link."""

    rate: float  # bytes a second that may be sent, headers included; 0 if unknown
    rtt: float  # with the wait for the next bunch
    oldest_sent_at: float  # of the packets in flight
    efficiency: float  # a full packet's share that is payload
    is_even: bool


Gauge = Callable[[], LinkState]


class Pacer(Protocol[F]):
    """Decides when the flows to one client may send."""

    timer: float | None  # the core's note of when it will next call `messages`

    @property
    def flows(self) -> int:
        """Those that have joined and not withdrawn."""

    def join(self, flow: F) -> None:
        """`withdraw` follows."""

    def offer(self, flow: F, now: float) -> None:
        """It may have something to send."""

    def on_settled(self, settled: Settled, now: float) -> Verdict:
        """Says which of the losses our own sending caused."""

    def on_report(self, flow: F, now: float) -> None: ...

    def on_silence(self, flow: F) -> None:
        """Its report is overdue."""

    def withdraw(self, flow: F) -> None: ...

    def messages(self, now: float) -> Iterator[tuple[F, bytes]]:
        """What to send now."""

    def next_burst(self) -> float | None:
        """When to call `messages` again. None while only feedback can change anything."""

    def silence_allowed(self, flow: F) -> float:
        """After this long a report is overdue."""

    def overdue_until(self, flow: F, now: float) -> int:
        """The sequence number below which packets count as lost, for a client that heeds no marker."""

    def owes_marker(self, flow: F, now: float) -> bool:
        """Whether its latest report should be answered with one."""

    def gauge(self, flow: F) -> Gauge | None:
        """None if the link cannot carry what must be coded to fit it from moment to moment."""


class Pacing(Protocol):
    """A kind of link."""

    notice_pause: float  # the least time between answers to datagrams that cannot be read

    def header_bytes(self, address: SocketAddress) -> int:
        """What the link adds to a datagram."""

    def new_pacer(self, first: F, rtt: float, now: float) -> Pacer[F]: ...
