"""Counting the bytes that cross a camera's link, and refusing those that its budget does not allow.

Bytes are paid for on disk before they are spent, a little at a time, so a power cut or a second run cannot overspend.
Those writes block, but are rare.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, fields
from pathlib import Path

from ...common.binary import text_bytes
from ...common.system.database import Database, IndexUnusable
from ...common.system.uptime import uptime
from ...common.wire.messages import AMPLIFICATION
from ...common.wire.offer import MOST_UNANSWERED_BYTES
from .allowance import DAY, Allowance, Budget

METER_VERSION = 1
_COLUMNS = ", ".join(field.name for field in fields(Allowance))
_SCHEMA = f"CREATE TABLE IF NOT EXISTS allowances (camera BLOB PRIMARY KEY, {_COLUMNS}) WITHOUT ROWID;"
_HEADER_SHARE = 1.5  # an inbox counts its small datagrams without their headers
MOST_OWED = _HEADER_SHARE * MOST_UNANSWERED_BYTES
_PAYMENTS_A_DAY, _LEAST_PAYMENT, _CLOCK_SLACK = 64, 3000, 120.0


class Meter:
    """With no budget it only counts."""

    def __init__(self) -> None:
        self.counted = 0

    def allows(self, size: int, draws: float = AMPLIFICATION * _HEADER_SHARE) -> bool:
        """Whether a datagram may be sent. The inbox may answer with so many times its bytes."""
        self.counted += size
        return True

    def charge(self, size: int) -> None:
        """For what has arrived, or is presumed lost on the way here."""
        self.counted += size

    def end_exchange(self, is_answered: bool) -> None:
        """If not, all that the inbox may have sent is presumed lost."""

    def tell_time(self, now: float) -> None:
        """The inbox's."""


class BudgetMeter(Meter):
    def __init__(self, budget: Budget, camera: str, path: Path) -> None:
        super().__init__()
        self.budget, self.trouble, self.is_empty = budget, "", False
        self.on_empty: Callable[[], None] = lambda: None
        self.allowance = Allowance.begun(time.time(), uptime())  # as it was last read
        self._database, self._camera = Database(path, _SCHEMA, METER_VERSION), text_bytes(camera)
        self._paid = self._owed = self._previews = 0.0  # paid for and not yet spent; and what may yet arrive
        self._read_at, self._told, self._on_reserve = time.monotonic(), math.nan, False

    @property
    def credit(self) -> float:
        return 0.0 if self.trouble else self.allowance.credit + self._paid * (not self._on_reserve)

    @property
    def used(self) -> int:
        return round(self.allowance.spent + self.allowance.reserve_spent - self._paid)

    def allows(self, size: int, draws: float = AMPLIFICATION * _HEADER_SHARE) -> bool:
        owed, allowance = min(self._owed + draws * size, MOST_OWED), self.allowance
        if self._paid < size + owed or time.monotonic() - self._read_at > allowance.rest_of_day * DAY:
            self.settle(size + owed + (not self._on_reserve) * max(_LEAST_PAYMENT, allowance.share / _PAYMENTS_A_DAY))
        if self._paid < size + owed:
            self.is_empty = True
            self.on_empty()
            return False
        self._paid, self._owed = self._paid - size, owed
        return super().allows(size)

    def charge(self, size: int) -> None:
        super().charge(size)
        self._paid -= size

    def end_exchange(self, is_answered: bool) -> None:
        self._paid, self._owed = self._paid - self._owed * (not is_answered), 0.0

    def tell_time(self, now: float) -> None:
        self._told, believed = now - time.monotonic(), self.allowance.clock - self._read_at
        if not self.allowance.is_told or abs(self._told - believed) > _CLOCK_SLACK:
            self.settle(self._paid)

    def note_preview(self, cost: float) -> None:
        self._previews += cost

    def begin_run(self) -> None:
        with self._changing() as allowance:
            allowance.runs += 1

    @contextmanager
    def on_reserve(self) -> Iterator[None]:
        with self._changing() as allowance:
            allowance.runs = 0
        self._on_reserve = True
        try:
            yield
        finally:
            self.settle()
            self._on_reserve = False

    def settle(self, ahead: float = 0.0) -> None:
        """Gives back what was not spent, brings the allowance up to date, and pays for so much more."""
        with self._changing() as allowance:
            taken = allowance.take(self.budget, max(ahead, self._owed), self._on_reserve)
        self._paid += 0.0 if self.trouble else taken

    def close(self) -> None:
        self.end_exchange(False)
        self.settle()
        self._database.close()

    @contextmanager
    def _changing(self) -> Iterator[Allowance]:
        """If the disk fails, nothing more may be spent until it works again."""
        has_yielded = False
        try:
            with self._database.transaction():
                allowance, has_yielded = self._current(), True
                yield allowance
                places = ", ?" * len(fields(Allowance))
                self._database.write(f"REPLACE INTO allowances VALUES (?{places})", self._camera, *astuple(allowance))
        except IndexUnusable as error:
            self.trouble = str(error)
            if not has_yielded:
                yield Allowance.begun(0, 0)
            return
        self.allowance, self.trouble, self._read_at = allowance, "", time.monotonic()
        self._paid, self._previews, self._told = 0.0, 0.0, math.nan

    def _current(self) -> Allowance:
        rows = self._database.read(f"SELECT {_COLUMNS} FROM allowances WHERE camera = ?", self._camera)
        allowance = Allowance(*rows[0]) if rows else Allowance.begun(time.time(), uptime())
        is_same_period = self.budget.span(allowance.day) == self.budget.span(self.allowance.day)
        if self._paid < 0 or (rows and is_same_period):
            allowance.charge(-self._paid, self._on_reserve)
        allowance.previews += self._previews
        allowance.advance(self.budget, uptime())
        allowance.tell(self.budget, self._told + time.monotonic())
        return allowance
