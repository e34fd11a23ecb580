"""FITS, as telescopes write it: the first image that is not compressed."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from ...errors import UnsupportedImageError
from ..picture import Change
from .decoded import Decoded, Meaning, Wish, aspect_of, from_samples

_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}

_Header = dict[str, str]


def read(file: BinaryIO, wish: Wish) -> Decoded:
    units = list(_units(file))
    images = [
        (header, at) for header, at in units if header.get("XTENSION", "IMAGE") == "IMAGE" and len(_axes(header)) > 1
    ]
    if not images:
        compressed = any("ZIMAGE" in header for header, _ in units)
        raise UnsupportedImageError("tile-compressed FITS" if compressed else "FITS with no image in it")
    header, start = images[0]
    width, height, *more = _axes(header)
    wish.check_size((width, height))
    planes, sample = 3 if math.prod(more) == 3 else 1, np.dtype(_TYPES[int(header["BITPIX"])])
    file.seek(start)
    if len(data := file.read(size := planes * height * width * sample.itemsize)) < size:
        raise EOFError("its pixels run past its end")
    values = np.frombuffer(data, sample).reshape(planes, height, width).transpose(1, 2, 0)
    if header.get("ROWORDER", units[0][0].get("ROWORDER", "")).upper() != "TOP-DOWN":
        values = values[::-1]
    scale, zero = (float(header.get(key, usual).replace("D", "E")) for key, usual in (("BSCALE", "1"), ("BZERO", "0")))
    blank = int(header["BLANK"]) * scale + zero if "BLANK" in header else None
    if (scale, zero) != (1, 0):
        whole = sample.kind != "f" and scale == 1 and zero.is_integer() and sample.itemsize < 8
        values = values.astype(np.int64) + int(zero) if whole else values * scale + zero
    decoded = from_samples(values, Meaning(planes, no_data=blank))
    decoded.changes |= Change.FRAMES if len(images) > 1 or math.prod(more) > planes else 0
    decoded.changes |= Change.EXTRA if sum(bool(_axes(each)) for each, _ in units) > len(images) else 0
    is_mosaic = planes == 1 and any(header.get(key, "").upper() not in ("", "NONE") for key in ("BAYERPAT", "COLORTYP"))
    decoded.changes |= Change.MEANING if is_mosaic else 0
    with suppress(KeyError, ValueError, ZeroDivisionError):
        decoded.pixel_aspect = aspect_of(1 / float(header[key]) for key in ("XPIXSZ", "YPIXSZ"))
    return decoded


def _units(file: BinaryIO) -> Iterator[tuple[_Header, int]]:
    """Each header, and where its data starts."""
    end, at, header = file.seek(0, os.SEEK_END), 0, _Header()
    while at < end and file.seek(at) == at and len(block := file.read(_BLOCK).decode("latin-1")) == _BLOCK:
        at += _BLOCK
        for card in (block[start : start + _CARD] for start in range(0, _BLOCK, _CARD)):
            if card[8:9] == "=":
                header.setdefault(card[:8].strip(), card[9:].partition("/")[0].strip(" '"))
            elif card.rstrip() == "END":
                yield header, at
                count = int(header.get("PCOUNT", 0)) + (math.prod(_axes(header)) if _axes(header) else 0)
                at, header = at + max(0, -(-abs(int(header["BITPIX"])) // 8 * count // _BLOCK)) * _BLOCK, _Header()
                break
    if "SIMPLE" in header or not at:
        raise EOFError("its header has no end")


def _axes(header: _Header) -> list[int]:
    return [int(header[f"NAXIS{number}"]) for number in range(1, int(header["NAXIS"]) + 1)]
