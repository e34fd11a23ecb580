"""What follows a picture in its stream: the low bits of deep colour, or the original file itself."""

import hashlib
import zlib
from dataclasses import replace

import numpy as np
from PIL import Image

from ..errors import FormatError
from ..spec import MAX_CODED_BYTES
from .picture import Attached, Change, Rendered, inflate
from .readers.decoded import low_bit_counts

_STORED, _DEFLATED, _DIFFERENCES, _LIKE_HIGH_BITS = range(4)  # an attachment's first byte
_TRIAL_BYTES, _WORTHWHILE = 1 << 16, 0.97


def attachment_hash(data: bytes | memoryview) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def pack_original(data: bytes) -> bytes:
    if _ratio(data) < _WORTHWHILE and len(packed := zlib.compress(data)) < len(data):
        return bytes([_DEFLATED]) + packed
    return bytes([_STORED]) + data


def pack_low_bits(high: Image.Image, low: Image.Image) -> bytes:
    """In a smooth picture they are like their neighbours'. In one that was widened from 8 bits, like the high bits."""
    bits = _planes(low)
    differences = np.diff(bits, axis=2, prepend=np.uint8(0))
    forms = {_DEFLATED: bits, _DIFFERENCES: differences, _LIKE_HIGH_BITS: bits ^ _planes(high)}
    form = min(forms, key=lambda each: _ratio(forms[each].tobytes()))
    return bytes([form]) + zlib.compress(forms[form].tobytes(), 4)


def with_attachment(rendered: Rendered, data: bytes | memoryview) -> Rendered:
    """`rendered` is all of the picture, and `data` all that follows it."""
    descriptor = rendered.descriptor
    assert descriptor.attachment
    if not data or attachment_hash(data) != descriptor.attachment.digest:
        raise FormatError("the picture does not match the sender's hash of it")
    form, packed = data[0], bytes(data[1:])
    if descriptor.attachment.kind == Attached.ORIGINAL:
        original = packed if form == _STORED else inflate(packed, MAX_CODED_BYTES)
        return replace(rendered, original=original, descriptor=replace(descriptor, changes=0), noise=None)
    if descriptor.attachment.kind != Attached.LOW_BITS:
        return rendered
    high = _planes(rendered.image)
    low = np.frombuffer(inflate(packed, high.size + 1), np.uint8)
    if low.size != high.size or not 8 <= descriptor.depth <= 16 or rendered.image.mode in ("L", "I;16"):
        raise FormatError("the picture's low bits do not fit it")
    low = low.reshape(high.shape)
    low = low.cumsum(axis=2, dtype=np.uint8) if form == _DIFFERENCES else low ^ high if form == _LIKE_HIGH_BITS else low
    shifts = low_bit_counts(rendered.image.mode, descriptor.depth)
    samples = np.ascontiguousarray(high.transpose(1, 2, 0), np.uint16) << shifts | low.transpose(1, 2, 0)
    return replace(
        rendered, samples=samples, descriptor=replace(descriptor, changes=descriptor.changes & ~Change.DEPTH.value)
    )


def _planes(image: Image.Image) -> np.ndarray:
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def _ratio(data: bytes) -> float:
    """From a sample out of the middle."""
    sample = data[max(0, (len(data) - _TRIAL_BYTES) // 2) :][:_TRIAL_BYTES]
    return len(zlib.compress(sample, 1)) / max(1, len(sample))
