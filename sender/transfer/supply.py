"""What a transfer sends next, whatever it carries. No I/O."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from ...common.wire.messages import Request
from ..congestion.loss_estimate import LossEstimate


class Turn(NamedTuple):
    """A chance to send one datagram."""

    sequence: int
    packets_in_flight: int
    rtt: float
    rate: float  # bytes a second, or 0 if unknown
    back_to_back: bool = False
    serial: int = 0  # of a request that came just now
    token: bytes = b""  # for an address that is not yet validated
    most_bytes: int = 1 << 16
    is_even: bool = True  # the link has kept no packet waiting, so one more delays nothing


class Supply(ABC):
    is_endless = False
    bytes_wanted: float = math.inf  # by the client, as of its last report

    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Nothing more will be sent, whatever the client reports."""

    @property
    def is_idle(self) -> bool:
        """The client has all that there is so far, and more will come."""
        return False

    def is_stale(self, now: float) -> bool:
        """What it holds is too old to be worth delivering, so the transfer should start anew."""
        return False

    @abstractmethod
    def on_report(self, report: Request, settled: int, loss: LossEstimate, now: float) -> None:
        """Each sequence number below `settled` has arrived or is lost."""

    @abstractmethod
    def take(self, turn: Turn) -> bytes | None:
        """The next message, if there is one and it fits."""
