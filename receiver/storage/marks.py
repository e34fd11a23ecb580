"""The text by which a saved picture says what it is, so that a lost index can be made again from the files."""

import hashlib
import io
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from ...common.errors import StillwireError
from ...common.pictures import image_in
from ...common.pictures.picture import Descriptor, Picture
from ...common.schemes.layered import sequential
from ...common.spec import Spec
from .grade import EXACT, LOSSY, UNKNOWN, Grade
from .mark_places import PNG_HEAD_BYTES, PNG_SIGNATURE, head_of, png_chunk, png_chunks, with_text, without_text

_EXIF_PREFIX = b"Exif\0\0"
_OWN_CHUNKS = {b"IHDR", b"iCCP", b"gAMA", b"cHRM", b"tRNS", b"eXIf", b"tEXt", b"IDAT", b"IEND"}
_OWN_COMPRESSION = b"\x78\x5e"  # zlib's header at the quick level that we write, and editors do not
_MOST_PNG_PER_EXACT_BYTE, _EXACT_TOLERANCE = 8, 1.05
PREDICTED = 8  # a trait that the mark also gives in a word, for people


class Mark(NamedTuple):
    picture: str
    grade: Grade
    coding: str = ""  # a hash of what was asked for, or of the stream
    owner: str = ""  # a hash of it
    traits: int = 0
    seal: str = ""  # a hash of the rest of the file. Versions 1 and 2 have none.
    edition: str = ""  # version 2 only: the size and date of a mirror's source

    def to_bytes(self) -> bytes:
        grade = self.grade
        first = 3, self.picture, int(grade.complete), grade.coded_bytes, int(grade.restored)
        words = *first, grade.form, self.coding or "-", self.owner, self.traits, self.seal
        more = f"pixels={grade.pixels}", f"metadata={grade.metadata:d}", *["references"] * bool(self.traits & PREDICTED)
        return " ".join(map(str, (*words, *more))).encode("ascii")


def read_mark(path: Path) -> Mark | None:
    """None unless it is a file of ours. A link is not."""
    with suppress(OSError, ValueError):
        if path.is_symlink() or not path.is_file():
            return None
        with open(path, "rb") as file:
            head = head_of(file)
        pixels = int.from_bytes(head.get(b"IHDR", b"")[:4]) * int.from_bytes(head.get(b"IHDR", b"")[4:8])
        version, picture, complete, coded_bytes, restored, *more = head.get(b"tEXt", b"").decode("ascii").split()
        form = UNKNOWN if int(complete) else LOSSY
        grade = Grade(pixels, int(coded_bytes), bool(int(complete)), form, b"eXIf" in head, bool(int(restored)))
        match version, more:
            case "1", []:
                return Mark(picture, grade)
            case "2", [edition, coding]:
                return Mark(picture, grade, coding, edition=edition if "@" in edition else "")
            case "3", [form, coding, owner, traits, seal, *words]:
                told = {key: int(value) for key, _, value in (word.partition("=") for word in words) if value}
                grade = grade._replace(
                    pixels=told.get("pixels", pixels), metadata=bool(told.get("metadata", grade.metadata))
                )
                return Mark(picture, grade._replace(form=form), coding.strip("-"), owner, int(traits), seal)
    return None


def marked(data: bytes, mark: Mark) -> bytes:
    return with_text(data, mark.to_bytes())


def unmarked(data: bytes) -> bytes:
    return without_text(data)


def seal_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def is_sealed(path: Path, mark: Mark) -> bool:
    """Whether it is as we wrote it."""
    with suppress(OSError):
        return seal_of(unmarked(path.read_bytes())) == mark.seal
    return False


def exif_of(data: bytes) -> bytes:
    with suppress(OSError, ValueError, SyntaxError):
        return bytes(Image.open(io.BytesIO(data)).info.get("exif", b""))
    return b""


def with_exif(png: bytes, exif: bytes) -> bytes:
    """In place of any that it has."""
    for kind, _, start, end in png_chunks(png):
        png = png[:start] + png[end:] if kind == b"eXIf" else png
    return png[:PNG_HEAD_BYTES] + png_chunk(b"eXIf", exif.removeprefix(_EXIF_PREFIX)) + png[PNG_HEAD_BYTES:]


def opens(data: bytes) -> bool:
    if data.startswith(PNG_SIGNATURE):  # readers skip the checksums of the pixels
        for kind, _, start, end in png_chunks(data):
            if zlib.crc32(memoryview(data)[start + 4 : end - 4]).to_bytes(4) != data[end - 4 : end]:
                return False
            if kind == b"IEND":
                return True
        return False
    try:
        image_in.load(data, Spec(max_side=64))
    except StillwireError:
        return False
    return True


def looks_unedited(png: bytes) -> bool:
    """For a file with no seal."""
    chunks = list(png_chunks(png))
    first = next((body[:2] for kind, body, _, _ in chunks if kind == b"IDAT"), None)
    kinds = [kind for kind, *_ in chunks]
    return first == _OWN_COMPRESSION and set(kinds) <= _OWN_CHUNKS and kinds.count(b"tEXt") == 1 and opens(png)


def form_of(path: Path, grade: Grade) -> str:
    """Of a whole copy whose mark does not say. Only an exact one codes again, without loss, in the same bytes."""
    with suppress(OSError, StillwireError):
        if len(data := path.read_bytes()) > _MOST_PNG_PER_EXACT_BYTE * grade.coded_bytes:
            return LOSSY
        image = image_in.load(data, Spec(lossless=True)).image
        _, body = sequential(Picture(image, Descriptor(*image.size, image.mode)), None)
        return EXACT if 1 / _EXACT_TOLERANCE < len(body) / max(1, grade.coded_bytes) < _EXACT_TOLERANCE else LOSSY
    return LOSSY
