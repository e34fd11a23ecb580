"""What rides on a camera's offers and their receipts: how the camera is, and requests for more of a picture."""

import enum
from contextlib import suppress
from typing import NamedTuple

from ..binary import Cursor, sized, varint
from ..errors import StillwireError
from ..spec import Spec

PERIODS = "", "day", "week", "month"
_MOST = 1 << 48


class Health(NamedTuple):
    waiting: int = 0  # pictures, besides those whose detail is on its way
    failed: int = 0
    used: int = 0  # bytes, of the budget
    budget: int = 0
    period: int = 0  # among PERIODS
    free: int = 0  # one more than the megabytes free on its card, or 0 if it has none
    interval: int = 0  # the most seconds between its calls, or 0 if it does not run on
    major: int = 0  # its release
    minor: int = 0
    patch: int = 0

    def to_bytes(self) -> bytes:
        return varint(*(min(max(0, each), _MOST) for each in self))

    @classmethod
    def parse(cls, data: bytes | None) -> "Health | None":
        cursor = Cursor(data or b"")
        return cls(*(min(cursor.varint(), _MOST) for _ in cls._fields)) if data else None


class Denial(enum.IntEnum):
    NONE = 0
    NOT_OFFERED = 1
    GONE = 2
    NO_ORIGINALS = 3
    ONLY_A_PART = 4
    OVER_BUDGET = 5
    OUTSIDE = 6
    NOT_STORED = 7
    FAILED = 8


DENIALS = {
    Denial.NOT_OFFERED: "the camera has no record of that picture, or has deleted it",
    Denial.GONE: "its file is no longer on the camera, or has changed",
    Denial.NO_ORIGINALS: "the camera sends originals only with --allow-originals",
    Denial.ONLY_A_PART: "that picture is a region, so there is no original or further region of it",
    Denial.OVER_BUDGET: "it is larger than the camera's whole budget",
    Denial.OUTSIDE: "the region lies outside the picture",
    Denial.NOT_STORED: "the inbox would not store it",
    Denial.FAILED: "the camera could not code it",
}


class Reply(NamedTuple):
    heard: int = 0  # the number of the last request that the camera has heard in this run
    number: int = 0  # of the request that this offer answers
    denial: int = Denial.NONE

    def to_bytes(self) -> bytes:
        return varint(*self) if any(self) else b""

    @classmethod
    def parse(cls, data: bytes | None) -> "Reply":
        cursor = Cursor(data or b"")
        return cls(*(cursor.varint() for _ in cls._fields)) if data else cls()


class MoreRequest(NamedTuple):
    number: int
    origin: bytes
    had: int  # the coded bytes of the inbox's best copy
    spec: Spec | None  # its size, lossless, region and original count. None if it is a later release's.

    def to_bytes(self) -> bytes:
        return varint(self.number, self.had) + sized(self.origin) + (self.spec or Spec()).to_bytes()

    @classmethod
    def parse(cls, data: bytes | None) -> "MoreRequest | None":
        if not data:
            return None
        cursor = Cursor(data)
        number, had, origin = cursor.varint(), cursor.varint(), cursor.sized()
        with suppress(StillwireError):
            return cls(number, origin, had, Spec.read(cursor))
        return cls(number, origin, had, None)
