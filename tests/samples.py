"""Small pictures for the tests, made from the photographs that come with PyWavelets."""

import struct
import zlib
from functools import cache

import numpy as np
import pywt.data
from PIL import Image, ImageCms

from stillwire.common.pictures.planes import psnr
from stillwire.simulation.simulator import flat_picture


@cache
def _planes():
    camera, ascent = pywt.data.camera().astype(float), pywt.data.ascent().astype(float)
    return np.dstack([camera, 0.8 * camera + 0.2 * ascent, 0.6 * camera + 0.2 * pywt.data.aero()]).astype(np.uint8)


def photo(size=(256, 192), mode="RGB"):
    image = Image.fromarray(_planes()).resize(size, Image.Resampling.LANCZOS)
    if mode == "I;16":
        return Image.fromarray(np.asarray(image.convert("L"), np.uint16) * 200 + 777)
    image = image.convert(mode)
    if mode in ("LA", "RGBA"):
        image.putalpha(Image.linear_gradient("L").resize(size))
    return image


def same(a, b):
    return (a.size, a.mode, a.tobytes()) == (b.size, b.mode, b.tobytes())


def above_flat(original, received):
    """In dB: how much better than knowing only the mean colour."""
    return psnr(original, received) - psnr(original, flat_picture(original))


def png(width, height, depth, colour_type, rows, **chunks):
    """For the kinds that Pillow reads but does not write."""
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    parts = {"IHDR": header, **chunks, "IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)), "IEND": b""}
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        len(data).to_bytes(4) + kind.encode() + data + zlib.crc32(kind.encode() + data).to_bytes(4)
        for kind, data in parts.items()
    )


@cache
def swapped_profile():
    """sRGB with its red and blue primaries exchanged. Made once, since a profile holds the second of its making."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")


def moving(count, size=(176, 144)):
    """A slow pan over the photograph, as frames."""
    scene = photo((size[0] + 2 * count, size[1] + count))
    return [scene.crop((2 * n, n, 2 * n + size[0], n + size[1])) for n in range(count)]


def write_clip(path, frames, rate=10):
    """As Y4M, which needs no encoder."""
    head = f"YUV4MPEG2 W{frames[0].width} H{frames[0].height} F{rate}:1 Ip C444 XCOLORRANGE=FULL\n".encode()
    planes = (b"FRAME\n" + b"".join(band.tobytes() for band in frame.convert("YCbCr").split()) for frame in frames)
    path.write_bytes(head + b"".join(planes))
    return path
