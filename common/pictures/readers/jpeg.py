"""The JPEG files that Pillow refuses: deeper than 8 bits, lacking their end marker, or cut short."""

import io
import re
from typing import BinaryIO

import numpy as np
from PIL import Image

from ...errors import UnsupportedImageError
from ..picture import Change
from . import pillow
from .conventions import JPEG_MARKER, jpeg_segments
from .decoded import Decoded, Meaning, Wish, codecs, from_samples

_END = b"\xff\xd9"
_BLANK_BYTES = 128  # fewer may be picture
_PROGRESSIVE, _SCAN = (0xC2, 0xCA), 0xDA
_READABLE = (0xC0, 0xC1, 0xC3, 0xC9, *_PROGRESSIVE)
_OTHER_FRAMES = {**dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF), "hierarchical JPEG"), 0xF7: "JPEG-LS"}
_FILLERS = (b"\x00" * 64, b"\xaa\xfe\x55" * 21)


def read(file: BinaryIO, wish: Wish) -> Decoded:
    if wish.salvage and _ends_in_blank_space(file):
        file.seek(0)
        return read(io.BytesIO(file.read().rstrip(b"\0\xff")), wish)
    try:
        return pillow.read(file, wish)
    except OSError:
        file.seek(0)
        data = file.read()
        segments = list(jpeg_segments(data))
        if name := next((_OTHER_FRAMES[kind] for kind, _ in segments if kind in _OTHER_FRAMES), None):
            raise UnsupportedImageError(name) from None
        frame = next((body for kind, body in segments if kind in _READABLE and len(body) > 5), b"")
        ended = any(kind == _END[1] for kind, _ in segments)
        if frame and frame[0] != 8 and ended:
            return _deep(data, frame, wish)
        if not frame or ended:
            raise
        if _has_every_scan(segments, frame[5]):
            # If all of its last scan is there, nothing that follows can change the picture.
            first, second = (pillow.read(io.BytesIO(data.rstrip(b"\xff") + fill + _END), wish) for fill in _FILLERS)
            if first.image == second.image and _has_every_restart(data, segments):
                return first
        if not wish.salvage:
            raise
        return _salvaged(data, wish)


def _salvaged(data: bytes, wish: Wish) -> Decoded:
    """libjpeg leaves grey what an early end marker cuts off. A progressive file may have to lose its last scan."""
    data = data.rstrip(b"\0\xff")
    try:
        decoded = pillow.read(io.BytesIO(data + _END), wish)
    except OSError:
        decoded = pillow.read(io.BytesIO(data[: [*JPEG_MARKER.finditer(data)][-1].start()] + _END), wish)
    decoded.changes |= Change.CUT
    return decoded


def _ends_in_blank_space(file: BinaryIO) -> bool:
    """A power cut can leave a file its length, and not its last sectors. They would decode as noise."""
    file.seek(max(0, file.seek(0, io.SEEK_END) - _BLANK_BYTES))
    if file.read().strip(b"\0\xff"):
        return False
    file.seek(0)
    return not any(kind == _END[1] for kind, _ in jpeg_segments(file.read()))


def _has_every_scan(segments: list[tuple[int, bytes]], components: int) -> bool:
    """Whether scans were begun for the last bit of every coefficient."""
    progressive, covered = any(kind in _PROGRESSIVE for kind, _ in segments), set[tuple[int, int]]()
    for body in (body for kind, body in segments if kind == _SCAN and len(body) >= 6):
        first, last, bits = body[-3:] if progressive else (0, 63, 0)
        covered |= {(component, at) for component in body[1:-3:2] for at in range(first, last + 1) if not bits & 15}
    return len(covered) >= 64 * components


def _has_every_restart(data: bytes, segments: list[tuple[int, bytes]]) -> bool:
    """A file cut where an interval ends has no use for filler either. One more interval would change it."""
    if not any(kind == 0xDD and any(body) for kind, body in segments):
        return True
    restarts = re.findall(rb"\xff[\xd0-\xd7]", data[data.rfind(b"\xff\xda") :])
    following = b"\xff" + bytes([0xD0 + len(restarts) % 8]) + _FILLERS[1]
    first, second = (Image.open(io.BytesIO(data.rstrip(b"\xff") + more + _END)).tobytes() for more in (b"", following))
    return first == second


def _deep(data: bytes, frame: bytes, wish: Wish) -> Decoded:
    wish.check_size((int.from_bytes(frame[3:5]), int.from_bytes(frame[1:3])))
    try:
        values = np.atleast_3d(codecs(f"{frame[0]}-bit JPEG").jpeg8_decode(data))
    except RuntimeError as error:
        raise UnsupportedImageError(f"{frame[0]}-bit JPEG, as {error}") from None
    return from_samples(values, Meaning(values.shape[2] if values.shape[2] != 2 else 1, bits=frame[0]))
