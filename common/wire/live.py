"""The endless stream of live video: frames one after another, each starting at a symbol's start.

A symbol's closing zeros are not sent, so the padding costs nothing, and a repair symbol can cover a frame at once.
"""

from typing import NamedTuple

from ..binary import Cursor, sized, varint

MAX_FRAME_BYTES = 8 << 20


class LiveFrame(NamedTuple):
    milliseconds: int  # since 1970, when it was taken
    is_key: bool
    data: bytes

    def to_bytes(self) -> bytes:
        return sized(varint(2 * self.milliseconds + self.is_key) + self.data)

    @classmethod
    def parse(cls, record: bytes) -> "LiveFrame":
        cursor = Cursor(record)
        milliseconds, is_key = divmod(cursor.varint(), 2)
        return cls(milliseconds, bool(is_key), cursor.rest())
