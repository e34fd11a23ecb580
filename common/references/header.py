"""What a predicted stream's head says of its prediction."""

from typing import NamedTuple

from ..binary import Cursor, sized, varint
from ..errors import FormatError, VersionError
from ..spec import MAX_CODED_BYTES
from .reference import NAME_BYTES, split_names

VERSION, MOST_RECIPE_BYTES, _MOST_REFERENCES = 1, 1 << 14, 4


class Prediction(NamedTuple):
    names: tuple[bytes, ...]  # of its references
    credit: int  # the bytes that the receiver had of this picture before
    checksum: int
    recipe: bytes

    @property
    def worth(self) -> int:
        """What it adds to the coded bytes of the body."""
        return self.credit + len(self.to_bytes())

    def to_bytes(self) -> bytes:
        numbers = varint(VERSION, self.credit, len(self.names))
        return numbers + b"".join(self.names) + self.checksum.to_bytes(4) + sized(self.recipe)

    @classmethod
    def read(cls, cursor: Cursor) -> "Prediction":
        if (version := cursor.varint()) != VERSION:
            raise VersionError(f"the picture has a prediction of version {version}, and this release reads {VERSION}")
        credit, count = cursor.varint(), cursor.varint()
        if not 0 < count <= _MOST_REFERENCES or credit > MAX_CODED_BYTES:
            raise FormatError("an impossible prediction")
        names, checksum = split_names(cursor.take(count * NAME_BYTES)), int.from_bytes(cursor.take(4))
        if (length := cursor.varint()) > MOST_RECIPE_BYTES:
            raise FormatError("an impossible prediction")
        return cls(names, credit, checksum, cursor.take(length))
