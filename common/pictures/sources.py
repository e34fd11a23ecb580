"""What a program can hand over as a picture."""

import io
import os
from typing import IO

import numpy as np
from PIL import Image

from ..errors import ImageError, reason
from .image_formats import SIGNATURE_BYTES, looks_like_picture
from .readers.decoded import Decoded, Meaning, from_samples

Held = Image.Image | np.ndarray | bytes  # bytes are a file's
Source = str | os.PathLike[str] | IO[bytes] | bytearray | memoryview | Held


def held(source: Source, bgr: bool = False) -> Held:
    """With no copy made of what is in memory. `bgr` says that an array's colours are in OpenCV's order."""
    if isinstance(source, Image.Image):
        return source
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    if isinstance(source, np.ndarray):
        return source.tobytes() if _is_encoded(source) else _checked(source, bgr)
    try:
        if isinstance(source, str | os.PathLike):
            with open(source, "rb") as file:
                return file.read()
        if hasattr(source, "read") and not isinstance(source, io.TextIOBase):
            # One that was just written to has nothing left to read.
            return source.read() or (source.getvalue() if isinstance(source, io.BytesIO) else b"")
    except (OSError, ValueError) as error:
        raise ImageError(f"cannot read {getattr(source, 'name', source)}: {reason(error)}") from None
    kinds = "a path, a file's bytes, a binary file, a PIL image or a NumPy array"
    raise ImageError(f"a picture must be {kinds}, not {type(source).__name__}")


def held_copy(source: Source, bgr: bool = False) -> Held:
    return picture if isinstance(picture := held(source, bgr), bytes) else picture.copy()


def from_array(array: np.ndarray) -> Decoded:
    values = np.atleast_3d(array)
    if (
        values.dtype.kind in "iu"
        and values.dtype.str[1:] not in ("u2", "i2")
        and values.min() >= 0
        and values.max() <= 255
    ):
        values = values.astype(np.uint8)  # NumPy's own integers are wide, whatever they hold
    return from_samples(values, Meaning(1 if values.shape[2] < 3 else 3, values.shape[2] in (2, 4), nominal=True))


def _is_encoded(array: np.ndarray) -> bool:
    """As from cv2.imencode."""
    is_line = array.dtype == np.uint8 and array.size == max(array.shape, default=0)
    return bool(is_line and looks_like_picture(array.reshape(-1)[:SIGNATURE_BYTES].tobytes(), unsupported_too=True))


def _checked(array: np.ndarray, bgr: bool) -> np.ndarray:
    if array.dtype.kind not in "buif":
        raise ImageError(f"an array must hold integers, floats or booleans, not {array.dtype}")
    if not array.size or not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= 4)):
        raise ImageError(f"an array must be H×W, or H×W×C with 1 to 4 channels, not {array.shape}")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan) if array.mask.any() else array.data
    return array[..., [2, 1, 0, 3][: array.shape[2]]] if bgr and array.ndim == 3 and array.shape[2] >= 3 else array
