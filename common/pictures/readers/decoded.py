"""What a reader is asked for and what it gives, and the one way from stored samples to a picture."""

import importlib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ...errors import UnsupportedImageError
from ..capture_time import Taken
from ..picture import Change

_MODES = {(1, False): "L", (1, True): "LA", (3, False): "RGB", (3, True): "RGBA", (4, False): "CMYK"}
_SENSOR_DEPTHS = (8, 10, 12, 14, 16)
_FLOAT_FILLS = 1e30  # values beyond this stand for "no data", whether or not the file says so


class Wish(NamedTuple):
    check_size: Callable[[tuple[int, int]], None]  # raises before memory is spent
    least_size: Callable[[tuple[int, int]], tuple[int, int]]  # a reader may decode smaller, down to this
    exact: bool
    metadata: bool
    salvage: bool = False  # of a file that is cut short, read what there is


@dataclass
class Decoded:
    image: Image.Image  # in one of the modes that are coded
    changes: Change = field(default_factory=lambda: Change(0))
    stored_size: tuple[int, int] | None = None  # if it was decoded smaller
    info: dict[str, Any] = field(default_factory=dict)  # under Pillow's keys
    orientation: Any = 1
    exif: bytes = b""
    depth: int = 0  # of deep colour, whose top 8 bits the image holds
    low_bits: Image.Image | None = None  # the rest of them, in the same mode
    value_range: tuple[float, ...] = ()  # what scaled values stood for
    pixel_aspect: float = 1.0  # a pixel's width over its height
    taken: Taken | None = None


class Meaning(NamedTuple):
    """What a header says of its samples. Bands past the colours and alpha are dropped."""

    colours: int = 1
    alpha: bool = False
    bits: int = 0  # of an unsigned sample, if fewer than its type holds
    inverted: bool = False  # 0 is white
    no_data: float | None = None
    nominal: bool = False  # floats from 0 to 1 run from black to white


def aspect_of(resolution: Any) -> float:
    """Of a pixel, from how many there are in some length across and down."""
    with suppress(TypeError, ValueError, ZeroDivisionError):
        across, down = map(float, resolution)
        return down / across if 0 < down / across < math.inf else 1.0
    return 1.0


def codecs(needed_for: str) -> ModuleType:
    try:
        return importlib.import_module("imagecodecs")
    except ImportError:
        raise UnsupportedImageError(f"{needed_for}, without the imagecodecs package") from None


def from_samples(values: np.ndarray, meaning: Meaning) -> Decoded:
    """`values` are height × width × bands, as they were stored."""
    if values.dtype.kind not in "buif":
        raise UnsupportedImageError(f"samples of type {values.dtype}")
    alpha = meaning.alpha and meaning.colours != 4
    changes = Change.BANDS if values.shape[2] > meaning.colours + alpha else Change(0)
    values, mode = values[..., : meaning.colours + alpha], _MODES[meaning.colours, alpha]
    if values.dtype.kind == "b":
        values, meaning = values.astype(np.uint8), meaning._replace(bits=1)
    value_range: tuple[float, ...] = ()
    if values.dtype.kind == "f" or (values.dtype.str[1:] not in ("u1", "u2") and not _fits_16_bits(values)):
        values, value_range, has_gaps = _scaled(values, meaning, alpha)
        changes |= Change.RANGE | (Change.NO_DATA if has_gaps else 0)
        meaning = meaning._replace(bits=16)
    elif meaning.no_data is not None and (values == meaning.no_data).any():
        changes |= Change.MEANING
    bits = min(meaning.bits or 8 * values.dtype.itemsize - (values.dtype.kind == "i"), 16)
    values = np.array(values, np.uint8 if bits <= 8 else "<u2", order="C")
    if meaning.inverted:
        values[..., : meaning.colours] ^= (1 << bits) - 1
        value_range = value_range[::-1]
    if bits < 8:
        values = (values * (255 / ((1 << bits) - 1))).round().astype(np.uint8)
        changes |= Change.RESCALED if 255 % ((1 << bits) - 1) else 0
    if bits <= 8 or mode == "L":
        return Decoded(_image(values, mode if bits <= 8 else "I;16"), changes, value_range=value_range)
    decoded = _deep(values, mode, bits, bool(value_range))
    decoded.changes, decoded.value_range = decoded.changes | changes, value_range
    return decoded


def _fits_16_bits(values: np.ndarray) -> bool:
    return bool(values.min() >= 0 and values.max() <= 65535)


def _scaled(values: np.ndarray, meaning: Meaning, alpha: bool) -> tuple[np.ndarray, tuple[float, float], bool]:
    """To 16 bits, with the range that they then stand for, and whether some were no data. Those become 0."""
    colours, scaled = values[..., : meaning.colours], np.zeros(values.shape, "<u2")
    with np.errstate(all="ignore"):
        valid = np.abs(colours) < _FLOAT_FILLS if values.dtype.str[1:] in ("f4", "f8") else np.isfinite(colours)
        if meaning.no_data is not None:
            valid &= colours != (values.dtype.type(meaning.no_data) if values.dtype.kind == "f" else meaning.no_data)
        known = colours if valid.all() else colours[valid]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
        if values.dtype.kind == "f" and (meaning.nominal or meaning.colours > 1) and low >= 0 and high <= 1:
            low, high = 0.0, 1.0
        for band in range(meaning.colours):
            levels = (colours[..., band].astype(float) - low) * (65535 / (high - low or 1))
            scaled[..., band] = np.where(valid[..., band], levels.round(), 0)
        if alpha:
            opacity = np.nan_to_num(values[..., -1].astype(float))
            full = max(1.0, opacity.max()) if values.dtype.kind == "f" else np.iinfo(values.dtype).max
            scaled[..., -1] = (opacity.clip(0, full) * (65535 / full)).round()
    return scaled, (low, high), not valid.all()


def _deep(values: np.ndarray, mode: str, bits: int, fills_its_range: bool) -> Decoded:
    """A sensor of fewer bits often leaves the top ones of 16 empty, and says nothing of it."""
    colours, depth = len(mode.rstrip("A")), bits
    if bits == 16 and not fills_its_range and mode != "CMYK":
        depth = next(each for each in _SENSOR_DEPTHS if not int(values[..., :colours].max()) >> each)
    if colours < len(mode) and bits < 16:
        values[..., -1] = (values[..., -1] * (65535 / ((1 << bits) - 1))).round()
    shifts = low_bit_counts(mode, depth)
    high, low = (values >> shifts).astype(np.uint8), (values & (1 << shifts) - 1).astype(np.uint8)
    return Decoded(_image(high, mode), Change.DEPTH, depth=depth, low_bits=_image(low, mode))


def low_bit_counts(mode: str, depth: int) -> np.ndarray:
    """For each band. Alpha always has 16 bits."""
    return np.array([8 if band == "A" else depth - 8 for band in mode], np.uint16)


def _image(values: np.ndarray, mode: str) -> Image.Image:
    return Image.frombytes(mode, (values.shape[1], values.shape[0]), values.tobytes())
