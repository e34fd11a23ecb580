"""A picture as the receiver decoded it, which later ones can be predicted from."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image

from ..binary import Cursor, sized, varint
from ..errors import FormatError
from ..looks.weights import WEIGHTED_MODES
from ..pictures.planes import Channels
from ..spec import MAX_PIXELS
from .sketch import SKETCH_BYTES, Sketch

NAME_BYTES = 4  # a stream's checksum of its prediction catches any two that share a name
_MARK, _HASH_BYTES, _MOST_HEAD_BYTES = b"stillwire-reference-1\n", 16, 4096


class MissingReference(FormatError):
    """A picture is predicted from one that is not here as the sender has it."""

    def __init__(self, message: str = "it is predicted from a picture that is not here") -> None:
        super().__init__(message)


@dataclass(frozen=True, eq=False)
class Reference:
    digest: bytes
    sketch: Sketch
    origin: bytes  # of the picture that it shows
    coded_bytes: int
    source: bytes | Path = field(repr=False)  # the pixels, one channel after another, or the file that ends with them
    folder: bytes = b""  # a hash of that picture's
    serial: int = 0  # later ones have greater ones

    @classmethod
    def of(cls, image: Image.Image, origin: bytes, coded_bytes: int) -> "Reference":
        pixels, sketch = b"".join(each.tobytes() for each in image.split()), Sketch.of(image)
        return cls(_digest(sketch, pixels), sketch, origin, coded_bytes, pixels)

    @classmethod
    def at(cls, path: Path) -> "Reference | None":
        with suppress(OSError, FormatError, IndexError), open(path, "rb") as file:
            if (cursor := Cursor(file.read(_MOST_HEAD_BYTES))).take(len(_MARK)) == _MARK:
                width, height, mode, coded_bytes, serial = (cursor.varint() for _ in range(5))
                digest, origin, folder = cursor.take(_HASH_BYTES), cursor.sized(), cursor.sized()
                sketch = Sketch((width, height), WEIGHTED_MODES[mode], cursor.take(SKETCH_BYTES))
                if 0 < width * height <= MAX_PIXELS:
                    return cls(digest, sketch, origin, coded_bytes, path, folder, serial)
        return None

    @property
    def name(self) -> bytes:
        return self.digest[:NAME_BYTES]

    @property
    def pixel_bytes(self) -> int:
        return self.sketch.size[0] * self.sketch.size[1] * len(self.sketch.mode)

    def head(self) -> bytes:
        """Of its file. The pixels follow."""
        numbers = varint(*self.sketch.size, WEIGHTED_MODES.index(self.sketch.mode), self.coded_bytes, self.serial)
        return _MARK + numbers + self.digest + sized(self.origin) + sized(self.folder) + self.sketch.grey

    def pixels(self) -> bytes | None:
        """None if its file is gone, or damaged. Then it is removed."""
        if isinstance(self.source, bytes):
            return self.source
        with suppress(OSError):
            with open(self.source, "rb") as file:
                file.seek(len(self.head()))
                pixels = file.read(self.pixel_bytes)
            if _digest(self.sketch, pixels) == self.digest:
                return pixels
            self.source.unlink()
        return None

    def channels(self) -> Channels | None:
        if not (pixels := self.pixels()):
            return None
        return list(np.frombuffer(pixels, np.uint8).reshape(-1, *self.sketch.size[::-1]))


def split_names(data: bytes) -> tuple[bytes, ...]:
    return tuple(data[end - NAME_BYTES : end] for end in range(NAME_BYTES, len(data) + 1, NAME_BYTES))


def _digest(sketch: Sketch, pixels: bytes) -> bytes:
    (digest := hashlib.sha256(varint(*sketch.size, len(sketch.mode)))).update(pixels)
    return digest.digest()[:_HASH_BYTES]
