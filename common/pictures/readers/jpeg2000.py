"""JPEG 2000: its boxes by glymur, and its samples by Pillow only where they are plain 8-bit ones."""

import importlib
import importlib.util
import os
import sys
import tempfile
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from ...errors import UnsupportedImageError
from ..picture import Change
from . import pillow
from .decoded import Decoded, Meaning, Wish, codecs, from_samples

_CMYK, _SRGB, _GREY, _SYCC = 12, 16, 17, 18
_COLOUR, _OPACITY, _PREMULTIPLIED = range(3)
_END_OF_CODESTREAM = b"\xff\xd9"


def read(file: BinaryIO, wish: Wish) -> Decoded:
    file.seek(0)
    data = file.read()
    with tempfile.TemporaryDirectory() as folder:  # glymur reads only files, and by name
        with open(path := os.path.join(folder, "picture.jp2"), "wb") as copy:
            copy.write(data)
        parsed = _glymur().Jp2kr(path)
        size, top = parsed.codestream.segment[1], {box.box_id: box for box in reversed(parsed.box)}
    boxes = {box.box_id: box for box in reversed(top["jp2h"].box)} if "jp2h" in top else {}
    wish.check_size((size.xsiz - size.xosiz, size.ysiz - size.yosiz))
    stream = data[top["jp2c"].main_header_offset : top["jp2c"].offset + top["jp2c"].length] if top else data
    if _END_OF_CODESTREAM not in stream[-64:]:
        raise EOFError("its codestream has no end")
    space = getattr(boxes.get("colr"), "colorspace", None)
    if space not in (None, _CMYK, _SRGB, _GREY, _SYCC):
        raise UnsupportedImageError(f"JPEG 2000 in colour space {space}")
    order, meaning, premultiplied = _channels(boxes.get("cdef"), len(size.bitdepth), space)
    plain = set(size.bitdepth) == {8} and not any(size.signed) and len(size.bitdepth) <= 4
    converted = space == _SYCC or set(size.xrsiz + size.yrsiz) != {1}
    if plain and (converted or "pclr" in boxes or (order == sorted(order) and meaning.alpha == (len(order) in (2, 4)))):
        decoded = pillow.read(file, wish)
        decoded.changes |= Change.COLOUR_SPACE if converted and wish.exact else 0
    elif converted or "pclr" in boxes or len(set(zip(size.bitdepth, size.signed, strict=True))) > 1:
        raise UnsupportedImageError(
            "JPEG 2000 whose components are not 8-bit, and differ in size or depth or use a palette"
        )
    else:
        values = np.atleast_3d(codecs("deep JPEG 2000").jpeg2k_decode(stream, planar=False))
        decoded = from_samples(values[..., order], meaning._replace(bits=0 if size.signed[0] else size.bitdepth[0]))
    if premultiplied:
        raise UnsupportedImageError("JPEG 2000 with premultiplied alpha")
    decoded.info["icc_profile"] = bytes(getattr(boxes.get("colr"), "icc_profile", None) or b"")
    decoded.changes |= Change.FRAMES if sum(box.box_id == "jp2c" for box in parsed.box) > 1 else 0
    return decoded


def _channels(definitions: Any, count: int, space: int | None) -> tuple[list[int], Meaning, bool]:
    """The components in our order, what they mean, and whether the colours are multiplied by alpha."""
    colours = 4 if space == _CMYK and count >= 4 else 1 if count < 3 or space == _GREY else 3
    if definitions is None:
        return list(range(count)), Meaning(colours, count == colours + 1), False
    rows = sorted(zip(definitions.channel_type, definitions.association, definitions.index, strict=True))
    order = [index for *_, index in rows if index < count]
    kind = rows[colours][0] if len(rows) > colours else _COLOUR
    return (
        order + [at for at in range(count) if at not in order],
        Meaning(colours, kind == _OPACITY),
        kind == _PREMULTIPLIED,
    )


def _glymur() -> ModuleType:
    """On import it loads whichever library a glymurrc in the current folder names, and that may be anybody's file."""
    if "glymur" not in sys.modules and os.path.lexists("glymurrc"):
        package = importlib.util.find_spec("glymur")
        assert package and package.origin
        spec = importlib.util.spec_from_file_location(
            "glymur.config", os.path.join(os.path.dirname(package.origin), "config.py")
        )
        assert spec and spec.loader
        config: Any = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(config)
        config.glymurrc_fname = lambda: None
        sys.modules[spec.name] = config
    return importlib.import_module("glymur")
