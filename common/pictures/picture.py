"""A picture ready for coding, and the description of it that travels with the coded bytes."""

import enum
import hashlib
import struct
import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..binary import Cursor, bytes_text, tagged, text_bytes, varint
from ..errors import FormatError
from ..spec import MAX_PIXELS, MAX_SIDE, PSNR, Spec
from .capture_time import Taken

MODES = ("L", "RGB", "LA", "RGBA", "I;16", "CMYK")
_MAX_METADATA_BYTES = 8 << 20
_PNG_SCALE, _ZONE_LIMIT = 100_000, 2048
_LEAST_PREVIEW_BYTES, _PREVIEW_SHARE = 1000, 16  # of an original, which it comes on top of


class Change(enum.IntFlag):
    """What the sender could not carry. Flags, so that no sender's words reach a terminal."""

    DEPTH = enum.auto()
    FRAMES = enum.auto()
    RANGE = enum.auto()
    COLOUR_SPACE = enum.auto()
    PROFILE = enum.auto()
    TRANSPARENCY = enum.auto()
    SIZE = enum.auto()
    REGION = enum.auto()
    BANDS = enum.auto()
    RAW = enum.auto()
    NO_DATA = enum.auto()
    RESCALED = enum.auto()
    PREMULTIPLIED = enum.auto()
    NO_PREVIEW = enum.auto()
    CUT = enum.auto()
    EXTRA = enum.auto()
    MEANING = enum.auto()


class Attached(enum.IntEnum):
    LOW_BITS = 1
    ORIGINAL = 2


class Attachment(NamedTuple):
    """Bytes that follow the picture's in the body of its stream."""

    kind: int
    start: int
    length: int
    digest: bytes


class Noise(NamedTuple):
    """What restoration is told of a picture's coding error."""

    level: float  # log2 of the quantiser step
    masking: np.ndarray | None = None  # of a weighted picture: a grid over it, of log2 of the weights


_NOTES = {
    Change.DEPTH: "the original has more than 8 bits for each colour; the lower bits were dropped",
    Change.FRAMES: "the original is an animation or has several pages; all but the first frame were dropped",
    Change.RANGE: "the original holds float, signed or 32-bit values; they were scaled to 16 bits",
    Change.COLOUR_SPACE: "the original's colour space (CMYK, Lab or YCbCr) was converted to RGB",
    Change.PROFILE: "the original's colour profile could not be applied and was dropped",
    Change.TRANSPARENCY: "the original's transparent grey level was dropped; --lossless keeps it",
    Change.SIZE: "the picture was made smaller than the original",
    Change.REGION: "it shows only a part of the original",
    Change.BANDS: "the original has further bands, which were dropped; --original keeps them",
    Change.RAW: "the original is camera raw, and this is the largest picture in it; --original keeps the raw data",
    Change.NO_DATA: "pixels that had no data are 0",
    Change.RESCALED: "the original's values run to less than 255; they were scaled to it",
    Change.PREMULTIPLIED: "the original's colours were multiplied by alpha; they were divided by it",
    Change.NO_PREVIEW: "the original cannot be shown, so its preview is blank",
    Change.CUT: "the original is cut short; this is the part that can be read",
    Change.EXTRA: "the original also holds other data, such as temperatures, depth or a clip; --original keeps it",
    Change.MEANING: "the original says how to read its values (a scale, a mosaic, HDR); only --original keeps that",
}


@dataclass(frozen=True)
class Descriptor:
    width: int
    height: int
    mode: str
    name: str = ""
    changes: int = 0
    pixel_hash: bytes = b""  # present when the coding is exact
    profile: bytes = b""
    exif: bytes = b""
    transparent: int | None = None  # the one transparent level of a 16-bit picture
    gamma: float = 0.0
    chromaticity: tuple[float, ...] = ()
    shown_size: tuple[int, ...] = ()  # a thumbnail standing in for a picture of this size
    depth: int = 0  # the bits that deep colour uses
    value_range: tuple[float, ...] = ()  # what the least and the greatest level stand for
    attachment: Attachment | None = None
    origin: bytes = b""  # the start of a hash of the file that it was made from
    pixel_aspect: float = 0.0  # a pixel's width over its height, unless it is square
    taken: Taken | None = None

    @property
    def notes(self) -> list[str]:
        details = {
            Change.RANGE: ", from {:.7g} to {:.7g}".format(*self.value_range) if self.value_range else "",
            Change.DEPTH: f" of the {self.depth} that it uses" if 8 < self.depth < 16 else "",
        }
        return [note + details.get(change, "") for change, note in _NOTES.items() if self.changes & change]

    @property
    def has_original(self) -> bool:
        return bool(self.attachment and self.attachment.kind == Attached.ORIGINAL)

    def to_bytes(self) -> bytes:
        return varint(self.width, self.height, MODES.index(self.mode)) + tagged(
            {
                1: text_bytes(self.name),
                2: varint(self.changes) if self.changes else b"",
                3: self.pixel_hash,
                4: self.profile and zlib.compress(self.profile, 9),
                5: self.exif and zlib.compress(self.exif, 9),
                6: b"" if self.transparent is None else varint(self.transparent),
                7: varint(round(self.gamma * _PNG_SCALE)) if self.gamma else b"",
                8: varint(*(round(value * _PNG_SCALE) for value in self.chromaticity)),
                9: varint(*self.shown_size),
                10: varint(self.depth) if self.depth else b"",
                11: struct.pack(">2d", *self.value_range) if self.value_range else b"",
                12: varint(*self.attachment[:3]) + self.attachment.digest if self.attachment else b"",
                13: self.origin,
                14: varint(round(self.pixel_aspect * _PNG_SCALE)) if self.pixel_aspect else b"",
                15: varint(self.taken.seconds, self.taken.zone % (2 * _ZONE_LIMIT)) if self.taken else b"",
            }
        )

    @classmethod
    def read(cls, cursor: Cursor) -> "Descriptor":
        width, height, mode = cursor.varint(), cursor.varint(), cursor.varint()
        fields = cursor.tagged()

        def numbers(tag: int, count: int) -> list[int]:
            inner = Cursor(fields.get(tag, b""))
            return [inner.varint() & 0x7FFFFFFF for _ in range(count if tag in fields else 0)]

        if mode >= len(MODES):
            raise FormatError("the picture is in an unknown colour mode")
        shown_size = tuple(numbers(9, 2))
        for across, down in ((width, height), shown_size or (1, 1)):
            if not 0 < across * down <= MAX_PIXELS or max(across, down) > MAX_SIDE:
                raise FormatError(f"a picture of {across}×{down} pixels is outside the limit of {MAX_PIXELS:,}")
        return cls(
            width,
            height,
            MODES[mode],
            name=bytes_text(fields.get(1, b"")),
            changes=sum(numbers(2, 1)),
            pixel_hash=fields.get(3, b""),
            profile=inflate(fields.get(4, b""), _MAX_METADATA_BYTES),
            exif=inflate(fields.get(5, b""), _MAX_METADATA_BYTES),
            transparent=sum(numbers(6, 1)) & 0xFFFF if 6 in fields else None,
            gamma=sum(numbers(7, 1)) / _PNG_SCALE,
            chromaticity=tuple(value / _PNG_SCALE for value in numbers(8, 8)),
            shown_size=shown_size,
            depth=sum(numbers(10, 1)),
            value_range=struct.unpack(">2d", fields[11]) if len(fields.get(11, b"")) == 16 else (),
            attachment=Attachment._make([*numbers(12, 3), fields[12][-16:]]) if 12 in fields else None,
            origin=fields.get(13, b"")[:16],
            pixel_aspect=sum(numbers(14, 1)) / _PNG_SCALE,
            taken=_taken(Cursor(fields[15])) if 15 in fields else None,
        )

    def annotate(self, image: Image.Image) -> None:
        """Put the metadata where Pillow keeps it."""
        known = {"icc_profile": self.profile, "exif": self.exif, "gamma": self.gamma}
        image.info = {key: value for key, value in (known | {"chromaticity": self.chromaticity}).items() if value}
        if self.transparent is not None and image.mode == "I;16":
            image.info["transparency"] = self.transparent


def _taken(cursor: Cursor) -> Taken | None:
    return Taken.checked(cursor.varint(), (cursor.varint() + _ZONE_LIMIT) % (2 * _ZONE_LIMIT) - _ZONE_LIMIT)


@dataclass(frozen=True)
class Picture:
    image: Image.Image
    descriptor: Descriptor
    whole_pixels: int = 0  # of the picture that it is a region of
    attached: Attached = Attached.LOW_BITS
    attachment: bytes = b""
    taken: Taken | None = None  # by its EXIF. It travels only if it is `dated`.

    def dated(self, seconds: float) -> "Picture":
        """`seconds` is its source's time, for want of one of its own."""
        return replace(self, descriptor=replace(self.descriptor, taken=self.taken or Taken.at(seconds)))

    @property
    def notes(self) -> list[str]:
        """On what is lost once all of it has arrived."""
        if self.attached == Attached.ORIGINAL:
            return []
        return replace(
            self.descriptor, changes=self.descriptor.changes & ~(Change.DEPTH.value * bool(self.attachment))
        ).notes

    def budget(self, spec: Spec) -> int:
        """In bytes. A region gets the whole picture's, up to a byte a pixel."""
        pixels = self.image.width * self.image.height
        own = spec.coded_size(pixels)
        if self.attached == Attached.ORIGINAL and not (spec.size or spec.bpp):
            return min(own, max(_LEAST_PREVIEW_BYTES, len(self.attachment) // _PREVIEW_SHARE))
        return max(own, min(spec.coded_size(self.whole_pixels), pixels)) if self.whole_pixels else own


@dataclass(frozen=True)
class Rendered:
    """A picture rebuilt from what has arrived."""

    image: Image.Image
    descriptor: Descriptor
    complete: bool
    coded_bytes: int  # how much of the coding it shows: more is better
    codestream: bytes = b""  # the same picture as standard JPEG 2000, where the scheme has that
    noise: Noise | None = None  # if known, the picture can be restored as it is, without decoding again
    samples: np.ndarray | None = None  # deep colour, of which the image holds the top 8 bits
    original: bytes | None = None  # the very file, of which the image is a preview
    tune: str = PSNR
    references: int = 0  # the earlier pictures that it was predicted from

    @property
    def lossless(self) -> bool:
        return self.complete and bool(self.descriptor.pixel_hash or self.original) and not self.descriptor.changes

    def without_original(self) -> "Rendered":
        """For whoever did not ask for one, and must not be handed a file of the sender's choosing."""
        if not self.descriptor.has_original:
            return self
        return replace(self, original=None, descriptor=replace(self.descriptor, attachment=None))


def short_name(name: str, spec: Spec, folder: str = "") -> str:
    """The end of a name that travels with a picture. The papers' schemes repeat it in every packet."""
    return f"{folder}/" * bool(folder) + name_within(name, spec.packet_size // (2 if spec.scheme == "layered" else 8))


def name_within(name: str, room: int) -> str:
    """Whole folders go first, from the front."""
    if len(text_bytes(name)) <= room:
        return name
    end = text_bytes(name)[-room - 1 :].decode(errors="ignore")
    return end.partition("/")[2] or end[1:]


def pixel_hash(image: Image.Image) -> bytes:
    digest = hashlib.sha256()
    rows = max(1, (1 << 20) // image.width)  # in strips, so that no second copy is made
    for top in range(0, image.height, rows):
        digest.update(image.crop((0, top, image.width, min(top + rows, image.height))).tobytes())
    return digest.digest()[:16]


def inflate(data: bytes, limit: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        out = inflater.decompress(data, limit)
    except zlib.error:
        raise FormatError("compressed data is damaged") from None
    if data and not inflater.eof:
        raise FormatError("compressed data is cut short, or larger than allowed")
    return out
