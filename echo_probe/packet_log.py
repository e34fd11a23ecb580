"""What became of each probe packet. No I/O."""

import hashlib
import math
import os
from array import array
from typing import NamedTuple

MIN_SIZE = 16
USUAL_TIMEOUT, FIRST_ECHO_SECONDS, _TIMEOUT_RTTS = 2.0, 15.0, 3
_RUN_BYTES = 8
_TIMED_ECHOES = 512


class Echo(NamedTuple):
    sent_at: float
    at: float


class PacketLog:
    """A packet is received if an intact echo comes within `timeout`. All others are lost.

    With no timeout given, the first echo sets it.
    """

    def __init__(self, size: int, timeout: float | None) -> None:
        self._size, self.timeout = size, timeout or FIRST_ECHO_SECONDS
        self._is_timeout_set = timeout is not None
        self.echoes: list[Echo] = []  # the first few hundred, late ones too
        self.last_echo_at = -math.inf
        self._run = os.urandom(_RUN_BYTES)
        self.sent_at = array("d")
        self.rtts = array("d")  # NaN for a lost packet
        self.timer_errors = array("d")
        self.received = self.duplicated = self.reordered = self.late = self.corrupted = 0
        self.send_errors = 0
        self.buffer_drops: int | None = None
        self._echoed = bytearray()
        self._highest = -1

    @property
    def sent(self) -> int:
        return len(self.sent_at)

    @property
    def losses(self) -> list[bool]:
        return [math.isnan(rtt) for rtt in self.rtts]

    def payload(self, sequence: int) -> bytes:
        """Incompressible, different for each packet, and checkable without being kept."""
        lead = self._run + sequence.to_bytes(4)
        return lead + hashlib.shake_128(lead).digest(self._size - len(lead))

    def on_sent(self, now: float, due: float) -> None:
        self.sent_at.append(now)
        self.rtts.append(math.nan)
        self.timer_errors.append(abs(now - due))
        self._echoed.append(0)

    def on_echo(self, data: bytes, now: float) -> None:
        sequence = int.from_bytes(data[_RUN_BYTES : _RUN_BYTES + 4])
        if sequence >= self.sent or data != self.payload(sequence):
            self.corrupted += 1
        elif self._echoed[sequence]:
            self.duplicated += 1
        else:
            self._echoed[sequence] = 1
            rtt, self.last_echo_at = max(0.0, now - self.sent_at[sequence]), now
            if len(self.echoes) < _TIMED_ECHOES:
                self.echoes.append(Echo(self.sent_at[sequence], now))
            if not self._is_timeout_set:
                self.timeout, self._is_timeout_set = max(USUAL_TIMEOUT, _TIMEOUT_RTTS * rtt), True
            if rtt > self.timeout:
                self.late += 1
                return
            self.rtts[sequence] = rtt
            self.received += 1
            self.reordered += sequence < self._highest  # RFC 4737
            self._highest = max(self._highest, sequence)

    def forget_undecided(self, now: float) -> None:
        """When a run is cut short: packets still on their way are not losses."""
        longest = max((rtt for rtt in self.rtts if not math.isnan(rtt)), default=self.timeout)
        while self.sent and not self._echoed[-1] and now - self.sent_at[-1] < min(self.timeout, 2 * longest + 0.01):
            for column in (self.sent_at, self.rtts, self.timer_errors, self._echoed):
                column.pop()
