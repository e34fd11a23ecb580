"""What a file holds besides its picture, and what it says of its samples that its reader does not heed."""

import re
from collections.abc import Iterator
from typing import BinaryIO

from ..picture import Change

_HEAD_BYTES = 1 << 16
_LEAST_EXTRA_BYTES = 4096  # less is a maker's notes, and no second picture
JPEG_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_JPEG_END, _FIRST_APP, _LAST_APP = 0xD9, 0xE0, 0xEF
_JPEG_METADATA = (b"JFIF", b"JFXX", b"Exif", b"http://ns.adobe.com/x", b"ICC_PROFILE", b"MPF", b"FPXR", b"Photoshop")
_JPEG_EXTRAS = re.compile(rb"FLIR\0|....IJPEG|_JPSJPS_|http://ns\.adobe\.com/x.*(GDepth:Data|hdrgm:Version)", re.DOTALL)
_HEIF_EXTRAS = re.compile(rb"auxid:2|auxiliary:depth|aux:hdrgainmap|infe.{8}tmap", re.DOTALL)
_PNG_CHUNKS = {b"pCAL": Change.MEANING, b"sTER": Change.MEANING, b"gmAP": Change.EXTRA, b"gdAT": Change.EXTRA}
# As H.273 numbers them: sRGB's and unspecified primaries, and the curves that are shown as sRGB's is.
_USUAL_PRIMARIES, _USUAL_CURVES = (1, 2), (1, 2, 6, 13, 14, 15)


def jpeg_segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each marker and its content. That of the end marker is all that follows."""
    at = 2
    while match := JPEG_MARKER.search(data, at):
        if match[1][0] == _JPEG_END:
            yield _JPEG_END, data[match.end() :]
            return
        at = match.end() + int.from_bytes(data[match.end() : match.end() + 2])
        yield match[1][0], data[match.end() + 2 : at]


def unheeded(file: BinaryIO, has_profile: bool) -> Change:
    """TIFF, FITS and JPEG XL have theirs in their readers."""
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    if head.startswith(b"\xff\xd8"):
        return _in_jpeg(head + file.read())
    if head.startswith(b"\x89PNG"):
        return _in_png(file, has_profile)
    if head[4:8] == b"ftyp":
        boxes = head.partition(b"mdat")[0]
        colours = re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL)
        extra = Change.EXTRA if _HEIF_EXTRAS.search(boxes) else Change(0)
        return extra | _of_colours(colours[1][0], colours[2][0], has_profile) if colours else extra
    has_colour_space = head.startswith(b"BM") and head[14] >= 108
    return Change.PROFILE if has_colour_space and head[70:74] in (b"DEBM", b"KNIL") and not has_profile else Change(0)


def aspect_in_gif(file: BinaryIO) -> float:
    file.seek(0)
    head = file.read(13)
    return (head[12] + 15) / 64 if head.startswith(b"GIF89a") and head[12] else 1.0


def _in_jpeg(data: bytes) -> Change:
    """Thermal cameras keep their temperatures in segments of their own, or behind the picture, as phones do a clip."""
    segments = list(jpeg_segments(data))
    own = [body for kind, body in segments if _FIRST_APP <= kind <= _LAST_APP]
    unknown = sum(len(body.strip(b"\0\xff")) for body in own if not body.startswith(_JPEG_METADATA))
    trailer = segments[-1][1].strip(b"\0\xff") if segments and segments[-1][0] == _JPEG_END else b""
    is_listed = any(body.startswith(b"MPF\0") for body in own)  # then Pillow's reader has judged the other pictures
    if trailer.startswith(b"\xd8\xff") and not is_listed:
        return Change.FRAMES
    has_more = max(unknown, len(trailer) * (not is_listed)) >= _LEAST_EXTRA_BYTES or any(map(_JPEG_EXTRAS.match, own))
    return Change.EXTRA if has_more else Change(0)


def _in_png(file: BinaryIO, has_profile: bool) -> Change:
    found, at = Change(0), 8
    while file.seek(at) and len(lead := file.read(10)) == 10 and lead[4:8] != b"IEND":
        found |= _of_colours(lead[8], lead[9], has_profile) if lead[4:8] == b"cICP" else _PNG_CHUNKS.get(lead[4:8], 0)
        at += 12 + int.from_bytes(lead[:4])
    return found


def _of_colours(primaries: int, curve: int, has_profile: bool) -> Change:
    is_usual = curve in _USUAL_CURVES and (has_profile or primaries in _USUAL_PRIMARIES)
    return Change(0) if is_usual else Change.MEANING
