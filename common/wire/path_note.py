"""What a client adds to its reports so that the sender can model the path."""

from typing import NamedTuple

from ..binary import Cursor, varint
from ..errors import FormatError

_MARK = 3  # where older clients have padding, or nothing
_TICKS = 1000, 10_000, 1, 1, 1  # of each field, in a second or a byte
_MOST_FIELDS, _MOST_VALUE = 32, 1 << 48


class PathNote(NamedTuple):
    clock: float = 0.0  # seconds since the transfer began, which shows how long the way back held the report
    first_idle: float = 0.0  # seconds since the first packet came that this report is the first to count
    hint_bytes: float = 0  # what the path is likely to deliver in one round trip
    hint_rate: float = 0  # and at how many bytes a second
    rest: float = 0  # seconds that a radio's duty cycle puts between its requests

    def to_bytes(self) -> bytes:
        numbers = [min(round(value * ticks), _MOST_VALUE) for value, ticks in zip(self, _TICKS, strict=True)]
        while numbers and not numbers[-1]:
            numbers.pop()
        return bytes([_MARK]) + varint(len(numbers), *numbers)

    @classmethod
    def read(cls, cursor: Cursor) -> "PathNote | None":
        """Fields that a later release adds are left out."""
        if cursor.position == len(cursor.data) or cursor.byte() != _MARK:
            return None
        if (count := cursor.varint()) > _MOST_FIELDS:
            raise FormatError("a request with impossible numbers")
        numbers = [min(cursor.varint(), _MOST_VALUE) for _ in range(count)]
        return cls(*(number / ticks for number, ticks in zip(numbers, _TICKS, strict=False)))
