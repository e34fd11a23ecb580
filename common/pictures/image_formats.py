"""Which files are pictures, going by their content, and how deep their samples are."""

import re
import struct
from functools import cache
from typing import BinaryIO

from PIL import Image, ImageFile

# A closed list: some of Pillow's other plugins run outside programs.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "GIF", "PPM", "JPEG2000", "HEIF")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_TIFF_BITS_PER_SAMPLE = 258
SIGNATURE_BYTES = 32


@cache
def readable_formats() -> tuple[str, ...]:
    Image.init()
    try:
        import pi_heif
    except ImportError:
        pass
    else:
        pi_heif.register_heif_opener()
    return tuple(name for name in _FORMATS if name in Image.OPEN)


def is_heic(start: bytes) -> bool:
    return start[4:8] == b"ftyp" and start[8:12] in _HEIC_BRANDS and b"avif" not in start


def looks_like_picture(start: bytes) -> bool:
    # Text can begin like a PNM or BMP file, which Pillow's two-byte checks let through.
    if start[:1] == b"P":
        return bool(re.match(rb"P[1-6f]\s+[\d#]", start))
    if start[:2] == b"BM":
        return start[15:18] == b"\0\0\0"
    checks = (Image.OPEN[name][1] for name in readable_formats())
    return is_heic(start) or any(check and check(start) for check in checks)


def stored_depth(image: ImageFile.ImageFile, file: BinaryIO) -> int:
    """Bits a sample in the file. Pillow reads deep colour as 8-bit without a word. Call before loading."""
    if image.format == "TIFF":
        bits = image.getexif().get(_TIFF_BITS_PER_SAMPLE, 1)
        return int(max(bits) if isinstance(bits, tuple) else bits)
    if image.format == "HEIF":
        return int(image.info.get("bit_depth", 8))
    if image.format == "PPM":
        arguments = image.tile[0].args
        has_maximum = image.tile[0].codec_name != "raw" and isinstance(arguments, tuple)
        return int(arguments[-1]).bit_length() if has_maximum and isinstance(arguments, tuple) else 8
    position = file.tell()
    file.seek(0)
    start = file.read(1 << 16)
    file.seek(position)
    if image.format == "PNG":
        return start[24]
    if image.format == "JPEG2000" and (at := start.find(b"\xff\x4f\xff\x51")) >= 0:
        return int(struct.unpack_from("B", start, at + 42)[0] & 0x7F) + 1
    if image.format == "AVIF" and (at := start.find(b"av1C")) >= 0:
        return 10 if start[at + 6] & 0x40 else 8
    return 8
