"""The JP2 file format (T.800 annex I): a few boxes around a codestream."""

import struct

from PIL import Image

from .picture import Descriptor

_SRGB, _GREY, _CMYK = 16, 17, 12


def wrap(codestream: bytes, descriptor: Descriptor, depth: int = 8) -> bytes:
    mode = descriptor.mode
    components = Image.getmodebands(mode)
    depth = 16 if mode == "I;16" else depth
    header = _box(b"ihdr", struct.pack(">IIH4B", descriptor.height, descriptor.width, components, depth - 1, 7, 0, 0))
    if mode == "CMYK" or not descriptor.profile:
        space = _CMYK if mode == "CMYK" else _SRGB if components > 2 else _GREY
        header += _box(b"colr", struct.pack(">3BI", 1, 0, 0, space))
    else:
        header += _box(b"colr", b"\2\0\0" + descriptor.profile)
    if mode in ("LA", "RGBA"):
        colours = b"".join(struct.pack(">3H", channel, 0, channel + 1) for channel in range(components - 1))
        header += _box(b"cdef", struct.pack(">H", components) + colours + struct.pack(">3H", components - 1, 1, 0))
    boxes = (
        (b"jP  ", b"\r\n\x87\n"),
        (b"ftyp", b"jp2 \0\0\0\0jp2 "),
        (b"jp2h", header),
        (b"jp2c", codestream),
    )
    return b"".join(_box(kind, content) for kind, content in boxes)


def _box(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content) + 8) + kind + content
