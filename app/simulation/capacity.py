"""When a link can carry bytes: evenly, or at moments that a scheduler picks."""

import os
import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from stillwire.common.errors import FormatError
from stillwire.common.protection.traces import parse_file
from stillwire.common.text import decode_text

TRACE_BYTES = 1500  # for each line of a trace
_MOST_DIGITS = 13
_VALUE = re.compile(r"""[\s"',;]*(\d+)(?:\.0*)?[\s"',;]*""", re.ASCII)


class Capacity(Protocol):
    @property
    def bit_rate(self) -> float:
        """The mean."""

    def before(self, moment: float) -> float:
        """The bytes that it could have carried until then."""

    def time_for(self, total: float) -> float:
        """When it can have carried so many."""


@dataclass(frozen=True)
class Even:
    bit_rate: float

    def before(self, moment: float) -> float:
        return moment * self.bit_rate / 8

    def time_for(self, total: float) -> float:
        return 8 * total / self.bit_rate


@dataclass(frozen=True)
class Stepped:
    """Even, at one rate and then at another."""

    bit_rate: float
    later_bit_rate: float
    at: float

    def before(self, moment: float) -> float:
        return (min(moment, self.at) * self.bit_rate + max(0, moment - self.at) * self.later_bit_rate) / 8

    def time_for(self, total: float) -> float:
        early = self.before(self.at)
        return 8 * (min(total, early) / self.bit_rate + max(0, total - early) / self.later_bit_rate)


@dataclass(frozen=True)
class Chances:
    """`size` bytes at each of some moments, again and again. A chance that finds nothing waiting is lost."""

    moments: Sequence[float] = field(repr=False)  # rising, up to the period
    period: float
    size: float
    start: float = 0.0  # how far into the period time 0 is

    @property
    def bit_rate(self) -> float:
        return 8 * self.size * len(self.moments) / self.period

    def at_rate(self, bit_rate: float) -> "Chances":
        return replace(self, size=self.size * bit_rate / self.bit_rate)

    def before(self, moment: float) -> float:
        laps, within = divmod(moment + self.start, self.period)
        return (laps * len(self.moments) + bisect_left(self.moments, within)) * self.size

    def time_for(self, total: float) -> float:
        laps, chance = divmod(int(total / self.size - 1e-6), len(self.moments))
        return laps * self.period + self.moments[chance] - self.start


def read_capacity(path: str | os.PathLike[str]) -> Chances:
    return parse_file(path, parse_capacity)


def parse_capacity(data: bytes) -> Chances:
    """Mahimahi's format: a line for each chance to deliver 1500 bytes, giving its millisecond."""
    milliseconds, may_be_title = list[int](), True
    for number, line in enumerate(decode_text(data).splitlines(), 1):
        text = line.partition("#")[0].replace("\xa0", " ").strip(" \t\x1a\ufeff\u200b")
        if (value := _VALUE.fullmatch(text)) and len(value[1]) <= _MOST_DIGITS:
            if milliseconds and int(value[1]) < milliseconds[-1]:
                raise FormatError(f"line {number} goes back in time; a capacity trace has rising milliseconds")
            milliseconds.append(int(value[1]))
        elif re.match(r"#[A-Z/0]+[!A]", line) or (
            text.strip(",;") and not (may_be_title and re.match(r'"?[^\W\d]', text))
        ):
            raise FormatError(f"line {number} is not a whole number of milliseconds")
        may_be_title &= not text
    if not milliseconds or not milliseconds[-1]:
        raise FormatError("it is no capacity trace, which has a line with the millisecond of each chance to deliver")
    # One that is dated by a clock starts with its first chance, and not in 1970.
    start = milliseconds[0] if milliseconds[0] > 10**9 else 0
    return Chances(
        [(each - start) / 1000 for each in milliseconds], max(1, milliseconds[-1] - start) / 1000, TRACE_BYTES
    )
