"""TIFF in all its layouts, and the camera raw formats that are built on it."""

import logging
import math
import os
import re
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ...errors import UnsupportedImageError
from ..capture_time import Taken
from ..picture import Change
from . import pillow
from .decoded import Decoded, Meaning, Wish, aspect_of, from_samples

_ORIENTATION, _INK_SET, _NO_DATA, _DNG_VERSION = 274, 332, 42113, 50706
_GDAL_METADATA, _LAYERS, _CURVES = 42112, 37724, (291, 301)
_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_GREY = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
_MOST_PAGES, _MOST_SAMPLE_BYTES = 32, 2 << 30
_CAMERA_RAW = "camera raw with no picture in it that can be read"

logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read(file: BinaryIO, wish: Wish) -> Decoded:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    is_cr2 = file.read(10)[8:] == b"CR"
    file.seek(0)
    with tifffile.TiffFile(file, name="picture.tif") as tiff:
        chain = [page for _, page in zip(range(_MOST_PAGES), tiff.pages, strict=False)]
        pages: list[Any] = [*chain, *(tiff.pages.first.pages or ())]
        if is_cr2 or _DNG_VERSION in pages[0].tags or any(page.photometric in _RAW for page in pages):
            decoded = _largest_in_raw(pages[:1] if is_cr2 else pages, file, size, wish)
        else:
            full = [page for page in pages if not page.is_reduced and not page.is_mask] or pages[:1]
            decoded = _read_page(full[0], file, size, wish, full[0] is pages[0])
            stacked = tiff.is_stk or (tiff.imagej_metadata or {}).get("images", 1) > 1 or full[0].imagedepth > 1
            decoded.changes |= Change.FRAMES if len(full) > 1 or stacked or len(chain) == _MOST_PAGES else 0
            decoded.changes |= Change.BANDS if any(page.is_mask for page in pages) else 0
            decoded.changes |= Change.EXTRA if _LAYERS in full[0].tags else 0
            decoded.changes |= Change.MEANING if _is_calibrated(tiff, full[0]) else 0
    with suppress(OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        file.seek(0)
        decoded.taken = Taken.in_exif((tagged := Image.open(file, formats=["TIFF"])).getexif())
        decoded.exif = pillow.camera_metadata(tagged) if wish.metadata else b""
    return decoded


def _is_calibrated(tiff: tifffile.TiffFile, page: Any) -> bool:
    """By GDAL's scale and offset, ImageJ's function or colour table, or TIFF's own response curves."""
    items = re.findall(r'role="(scale|offset)"[^>]*>\s*([-+.\deE]+)', str(page.tags.valueof(_GDAL_METADATA, "")))
    is_scaled = any(float(value) != (role == "scale") for role, value in items)
    return (
        is_scaled or bool({"cf", "LUTs"} & set(tiff.imagej_metadata or ())) or any(tag in page.tags for tag in _CURVES)
    )


def _largest_in_raw(pages: list[Any], file: BinaryIO, size: int, wish: Wish) -> Decoded:
    for page in sorted(pages, key=lambda each: -each.imagewidth * each.imagelength):
        if page.photometric not in _RAW and page.imagewidth and not page.is_mask:
            with suppress(UnsupportedImageError, ValueError, OSError, RuntimeError):
                decoded = _read_page(page, file, size, wish, page is pages[0])
                decoded.changes |= Change.RAW
                if page is not pages[0]:
                    decoded.orientation = pages[0].tags.valueof(_ORIENTATION, 1)
                return decoded
    raise UnsupportedImageError(_CAMERA_RAW)


def _read_page(page: Any, file: BinaryIO, size: int, wish: Wish, is_first: bool) -> Decoded:
    wish.check_size((page.imagewidth, page.imagelength))
    if not page.dataoffsets or max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > size:
        raise EOFError("its pixels run past its end")
    if lacking := _what_is_lacking(page):
        plain = page.bitspersample in (1, 8) and page.sampleformat == 1 and not page.extrasamples
        if not (is_first and plain and page.planarconfig == 1):  # Pillow is right about those
            raise UnsupportedImageError(f"TIFF with {lacking}")
        try:
            return pillow.read(file, wish)
        except (OSError, ValueError, KeyError):
            raise UnsupportedImageError(f"TIFF with {lacking}") from None
    if math.prod(page.shaped) * page.dtype.itemsize > _MOST_SAMPLE_BYTES:
        raise UnsupportedImageError(f"TIFF with {page.samplesperpixel} bands, which is over 2 GiB of samples")
    try:
        stored = page.asarray(squeeze=False)[:, 0]
    except (NotImplementedError, ImportError) as error:
        raise UnsupportedImageError(f"TIFF, as {error}") from None
    decoded = _interpret(stored[0] if len(stored) == 1 else np.moveaxis(stored[..., 0], 0, 2), page)
    decoded.info, decoded.orientation = {"icc_profile": page.iccprofile}, page.tags.valueof(_ORIENTATION, 1)
    decoded.pixel_aspect = aspect_of(page.resolution)
    return decoded


def _what_is_lacking(page: Any) -> str:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.compression == COMPRESSION.OJPEG:
        return f"{getattr(page.compression, 'name', page.compression)} compression"
    if page.dtype is None or page.dtype.kind == "c":
        return f"{page.bitspersample}-bit samples of format {int(page.sampleformat)}"
    is_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    is_cmyk = (
        page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel >= 4 and page.tags.valueof(_INK_SET, 1) == 1
    )
    if not (is_rgb or is_cmyk or page.photometric in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)):
        return f"{getattr(page.photometric, 'name', page.photometric)} colours"
    return ""


def _interpret(values: np.ndarray, page: Any) -> Decoded:
    bands, extras = values.shape[2], tuple(page.extrasamples)
    colours = (
        4
        if page.photometric == PHOTOMETRIC.SEPARATED
        else 1
        if page.photometric in (*_GREY, PHOTOMETRIC.PALETTE)
        else 3
    )
    extra = extras[0] if extras else EXTRASAMPLE.UNASSALPHA if bands == colours + 1 else EXTRASAMPLE.UNSPECIFIED
    alpha = bands > colours and extra != EXTRASAMPLE.UNSPECIFIED
    bits = page.bitspersample if isinstance(page.bitspersample, int) and values.dtype.kind == "u" else 0
    if page.photometric == PHOTOMETRIC.PALETTE:
        decoded = _through_palette(values, page.colormap)
        decoded.changes |= Change.BANDS if bands > 1 else 0
        return decoded
    if page.photometric in _GREY and bands >= 3 and not alpha:  # GDAL labels red, green and blue so
        colours, alpha = 3, bands > 3 and extras[2:3] == (EXTRASAMPLE.UNASSALPHA,)
    if premultiplied := alpha and extra == EXTRASAMPLE.ASSOCALPHA and colours != 4:
        values, premultiplied = _unpremultiplied(values, colours, bits)
    no_data = None
    with suppress(ValueError, TypeError):
        no_data = float(page.tags.valueof(_NO_DATA))
    decoded = from_samples(values, Meaning(colours, alpha, bits, page.photometric == PHOTOMETRIC.MINISWHITE, no_data))
    decoded.changes |= Change.PREMULTIPLIED if premultiplied else 0
    return decoded


def _through_palette(values: np.ndarray, colormap: np.ndarray) -> Decoded:
    """Its entries have 16 bits, but nearly always stand for 8."""
    table = colormap.T[:, :3]
    if (table % 257 == 0).all() or (table % 256 == 0).all() or table.max() < 256:
        table = (table if table.max() < 256 else table >> 8).astype(np.uint8)
    return from_samples(table[values[..., 0].astype(np.intp)], Meaning(3))


def _unpremultiplied(values: np.ndarray, colours: int, bits: int) -> tuple[np.ndarray, bool]:
    """And whether that changed anything."""
    full = 1.0 if values.dtype.kind in "bf" else (1 << bits) - 1 if bits else np.iinfo(values.dtype).max
    opacity = values[..., colours : colours + 1] / full
    if not ((opacity > 0) & (opacity < 1)).any():
        return values, False
    straight = values[..., :colours] / np.where(opacity > 0, opacity, 1)
    values[..., :colours] = straight if values.dtype.kind == "f" else straight.round().clip(max=full)
    return values, True
