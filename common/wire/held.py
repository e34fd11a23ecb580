"""What a receiver holds that a picture may be predicted from. Saying it also asks the other end to keep references."""

from typing import NamedTuple

from ..binary import Cursor, sized, varint
from ..references.reference import split_names
from ..references.store import MOST_HELD
from ..spec import MAX_CODED_BYTES


class Held(NamedTuple):
    names: tuple[bytes, ...] = ()  # the newest first
    credit: int = 0  # the bytes that it has had of the picture in question
    picture: bytes = b""  # in a query: the origin of that picture, or a follower's token for the last one that it got

    def to_bytes(self) -> bytes:
        return varint(self.credit) + sized(self.picture) + b"".join(self.names)

    @classmethod
    def parse(cls, data: bytes | None) -> "Held | None":
        if not data:
            return None
        credit, picture = min((cursor := Cursor(data)).varint(), MAX_CODED_BYTES), cursor.sized()
        return cls(split_names(cursor.rest())[:MOST_HELD], credit, picture)
