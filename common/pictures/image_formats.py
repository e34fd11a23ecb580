"""Which files are pictures or clips, going by their content, and how deep their samples are."""

import re
import struct
from functools import cache
from typing import BinaryIO, TypeVar

from PIL import Image, ImageFile

T = TypeVar("T")

# A closed list: some of Pillow's other plugins run outside programs.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "GIF", "PPM", "JPEG2000", "HEIF")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_TIFF_BITS_PER_SAMPLE = 258
SIGNATURE_BYTES = 32
_OWN_READERS = {  # a module of `readers`, and the usual suffix
    rb"II[*+]\0|MM\0[*+]": ("tiff", ".tif"),
    rb"\xff\xd8\xff": ("jpeg", ".jpg"),
    rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ": ("jpeg2000", ".jp2"),
    rb"P[1-6f]\s+[\d#]": ("pnm", ".pnm"),
    rb"\xff\x0a|\0\0\0\x0cJXL ": ("jpeg_xl", ".jxl"),
    rb"SIMPLE  = +T": ("fits", ".fits"),
    rb"\x89PNG": ("pillow", ".png"),
}
_UNSUPPORTED = {
    rb"FUJIFILMCCD-RAW|IIR[OS]\x08|MMOR\0|IIU\0|....ftypcrx |\0MRM|FOVb|II\x1a\0\0\0HEAPCCDR": "camera raw",
    rb"II\xbc[\0\1]": "JPEG XR",
    rb"v/1\x01": "OpenEXR",
    rb"#\?(RADIANCE|RGBE)": "Radiance HDR",
    rb"8BPS\0": "Photoshop",
    rb"gimp xcf ": "GIMP",
    rb"qoif\0": "QOI",
    rb"P7\s+(WIDTH|#)|PF\s+\d": "PAM or colour PFM",
    rb"DDS \x7c": "DDS",
    rb"NITF0": "NITF",
    rb"FFF\0": "FLIR radiometric data",
    rb"XISF0100": "XISF",
    rb"ZISRAWFILE": "Zeiss CZI",
}
_PICTURE_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|mpo|png|tiff?|webp|avif|hei[cf]|bmp|gif|p[nbgpf]m|fits?|fts|jp2|j2k|jxl"
    r"|dng|cr[23w]|nef|nrw|arw|raf|orf|rw2|pef|srw|x3f)$",
    re.IGNORECASE,
)
# Enough to call a file a video without FFmpeg, which is an extra and knows more.
_CONTAINERS = {
    rb"RIFF....AVI ": "avi",
    rb"....(ftyp(?!avi[fs]|hei|hev|m[is]f1|crx)|moov|mdat|wide)": "mov",
    rb"\x1a\x45\xdf\xa3": "matroska",
    rb"YUV4MPEG2": "yuv4mpegpipe",
    rb"FLV\x01": "flv",
    rb"OggS": "ogg",
    rb"\0\0\x01\xba": "mpeg",
    rb"\x47[\x40-\x5f].[\x10-\x3f]\0": "mpegts",
    rb"....\x47\x40\0[\x10-\x3f]\0": "mpegts",
    rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11": "asf",
    rb"\0\0\x01\xb3": "mpegvideo",
    rb"\0\0\0\x01[\x09\x27\x47\x67]": "h264",
    rb"\0\0\0\x01[\x40\x46]\x01": "hevc",
}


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


def reader_name(start: bytes) -> str:
    return (_match(_OWN_READERS, start) or ("pillow",))[0]


def usual_suffix(data: bytes) -> str:
    return (_match(_OWN_READERS, data) or ("",))[-1]


def unsupported_name(start: bytes) -> str | None:
    return _match(_UNSUPPORTED, start)


def _match(table: dict[bytes, T], start: bytes) -> T | None:
    return next((value for pattern, value in table.items() if re.match(pattern, start, re.DOTALL)), None)


def looks_like_picture(start: bytes, unsupported_too: bool = False) -> bool:
    if _match(_OWN_READERS, start) or unsupported_name(start):
        return unsupported_too or not unsupported_name(start)
    # Text can begin like a PNM or BMP file, which Pillow's two-byte checks let through.
    if start[:1] == b"P":
        return False
    if start[:2] == b"BM":
        return start[15:18] == b"\0\0\0"
    checks = (Image.OPEN[name][1] for name in readable_formats())
    return is_heic(start) or any(check and check(start) for check in checks)


def container_of(start: bytes) -> str | None:
    found = next((name for pattern, name in _CONTAINERS.items() if re.match(pattern, start, re.DOTALL)), None)
    return None if found is None or (found != "mov" and looks_like_picture(start)) else found


def is_picture_or_clip(start: bytes) -> bool:
    return looks_like_picture(start, unsupported_too=True) or bool(container_of(start))


def is_named_as_picture(name: str) -> bool:
    """Then a file that is none is damaged, rather than something else."""
    return bool(_PICTURE_SUFFIX.search(name))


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
