"""How much of a data budget may be spent so far. No I/O.

Each day of a period adds an equal share, and what is not spent stays until the period ends. Periods are the calendar's,
in UTC. A camera's own clock is not believed: time passes only as its uptime proves, or as the inbox tells.
"""

import calendar
import re
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

from ...common import units
from ...common.errors import UsageError

DAY = 86_400
_LEAST_SHARE, _MARGIN = 6000, 0.005
_RESERVE, _LEAST_RESERVE, _MOST_RESERVE = 0.02, 2500, 0.1  # for calls, once the day's share is spent
_CALL_BACK_OFF = 256  # runs between such calls, as the reserve runs out
_BELIEVABLE = 1_735_689_600, 7_258_118_400  # an inbox whose clock says otherwise has not had it set


class Budget(NamedTuple):
    size: int
    period: str

    def __str__(self) -> str:
        return f"{units.show_bytes(self.size)} a {self.period}"

    def span(self, day: int) -> tuple[int, int]:
        """The first day of that day's period, and how many it has. Days count from 1970."""
        if self.period == "month":
            today = date(1970, 1, 1) + timedelta(day)
            return day - today.day + 1, calendar.monthrange(today.year, today.month)[1]
        return (day - (day + 3) % 7, 7) if self.period == "week" else (day, 1)

    @property
    def reserve(self) -> float:
        return min(max(_RESERVE * self.size, _LEAST_RESERVE), _MOST_RESERVE * self.size)

    @property
    def shared(self) -> float:
        return (1 - _MARGIN) * self.size - self.reserve

    def share(self, day: int) -> float:
        return self.shared / self.span(day)[1]


def parse_budget(text: str | Budget) -> Budget:
    if isinstance(text, Budget):
        return text
    if not (match := re.fullmatch(r"(.+?)\s*(?:/|\bper\b|\ba\b)\s*(day|week|month)\s*", str(text), re.IGNORECASE)):
        raise UsageError(f"'{text}' is not a budget such as 50MB/month, 10MB/week or 500kB/day")
    budget = Budget(units.byte_count(match[1]), match[2].lower())
    if budget.size < _LEAST_SHARE * budget.span(0)[1]:
        raise UsageError(f"{budget} is too small: a preview needs {units.show_bytes(_LEAST_SHARE)} in one day")
    return budget


@dataclass
class Allowance:
    clock: float  # never ahead of the true time, once the inbox has told that
    uptime: float  # when `clock` held
    day: int
    is_told: bool = False
    share: float = 0.0  # today's, as it was granted
    credit: float = 0.0
    spent: float = 0.0  # in this period, of the shares
    reserve_spent: float = 0.0
    untimed: float = 0.0  # spent since the inbox last told the time, and so perhaps in a later period
    runs: int = 0  # since the last call on the reserve
    previews: float = 0.0  # their cost today
    previews_before: float = 0.0  # and on the day before

    @classmethod
    def begun(cls, now: float, uptime: float) -> "Allowance":
        """With only today's share, since the days before may have been spent otherwise."""
        now = min(max(now, 0), _BELIEVABLE[1])
        return cls(now, uptime, int(now // DAY))

    @property
    def rest_of_day(self) -> float:
        return min(max(self.day + 1 - self.clock / DAY, 0.0), 1.0)

    def advance(self, budget: Budget, uptime: float) -> None:
        """After a restart, at least the new uptime has passed."""
        self.clock += uptime - self.uptime if uptime >= self.uptime else uptime
        self.uptime = uptime
        self.credit += budget.share(self.day) - self.share  # at first, and when the budget is changed
        self._reach(budget, int(self.clock // DAY), 0.0)

    def tell(self, budget: Budget, now: float) -> None:
        if not _BELIEVABLE[0] <= now < _BELIEVABLE[1]:
            return
        if not self.is_told or now < self.clock - DAY:
            self.day = int(now // DAY)  # only the name of the day was wrong
        self.clock, self.is_told = now, True
        self._reach(budget, int(now // DAY), self.untimed)
        self.untimed = 0.0

    def take(self, budget: Budget, wanted: float, from_reserve: bool) -> float:
        """As much as there is."""
        taken = max(0.0, min(wanted, budget.reserve - self.reserve_spent if from_reserve else self.credit))
        self.charge(taken, from_reserve)
        return taken

    def charge(self, size: float, from_reserve: bool) -> None:
        self.untimed = max(0.0, self.untimed + size)
        if from_reserve:
            self.reserve_spent += size
        else:
            self.credit, self.spent = self.credit - size, self.spent + size

    def may_call(self, budget: Budget, now: float) -> bool:
        """On the reserve, ever less often. `now` is the camera's own time, which may hint at a new day."""
        used = self.reserve_spent / budget.reserve
        return used < 1 and (self.runs + 1 >= _CALL_BACK_OFF**used or (used < 0.5 and now // DAY > self.day))

    def _reach(self, budget: Budget, day: int, carried: float) -> None:
        if day > self.day:
            first = budget.span(day)[0]
            if first > self.day:
                self.day, self.credit, self.spent, self.reserve_spent = first - 1, -carried, carried, 0.0
            self.credit += (day - self.day) * budget.share(day)
            self.day, self.previews, self.previews_before = day, 0.0, self.previews
        self.share = budget.share(self.day)
        self.credit = min(self.credit, budget.shared - self.spent)
