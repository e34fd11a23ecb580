"""The table that opens a layered stream: its protection levels after the first."""

from collections.abc import Sequence

from ..binary import Cursor, varint
from ..protection.erasure import Level

_MOST_LEVELS = 20


def level_table(levels: Sequence[Level]) -> bytes:
    return varint(len(levels) - 1, *(n for count, width in levels[1:] for n in (count, width // 2)))


def read_level_table(cursor: Cursor) -> list[Level]:
    return [Level(cursor.varint(), 2 * cursor.varint()) for _ in range(min(cursor.varint(), _MOST_LEVELS))]
