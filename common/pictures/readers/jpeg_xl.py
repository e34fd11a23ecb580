"""JPEG XL. imagecodecs gives only the samples, so the header (ISO/IEC 18181-1) is read here for what they mean."""

import io
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np

from ...errors import UnsupportedImageError
from ..picture import Change
from . import jpeg
from .decoded import Decoded, Meaning, Wish, codecs, from_samples

_SIGNATURE = b"\xff\x0a"
# A number is one of four choices, each an offset and a count of further bits.
_Choices = tuple[tuple[int, int], ...]
_ENUM, _SIDE = ((0, 0), (1, 0), (2, 4), (18, 6)), ((1, 9), (1, 13), (1, 18), (1, 30))
_PREVIEW_EIGHTHS, _PREVIEW_SIDE = ((16, 0), (32, 0), (1, 5), (33, 9)), ((1, 6), (65, 8), (321, 10), (1345, 12))
_TIMING = (
    ((100, 0), (1001, 0), (1, 10), (1, 30)),
    ((1, 0), (1001, 0), (1, 8), (1, 10)),
    ((0, 0), (0, 3), (0, 16), (0, 32)),
)
_WHOLE_BITS, _FLOAT_BITS = ((8, 0), (10, 0), (12, 0), (1, 6)), ((32, 0), (16, 0), (24, 0), (1, 6))
_CHANNELS, _SHIFT = ((0, 0), (1, 0), (2, 4), (1, 12)), ((0, 0), (3, 0), (4, 0), (1, 3))
_NAME_BYTES, _FILTER_COLOUR = ((0, 0), (0, 4), (16, 5), (48, 10)), ((1, 0), (0, 2), (3, 4), (19, 8))
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_ALPHA, _SPOT_COLOUR, _BLACK, _COLOUR_FILTER = 0, 2, 4, 5
_GREY, _D65, _SRGB_PRIMARIES, _LINEAR, _USUAL_CURVES = 1, 1, 1, 8, (1, 13)
_GAMMA_BITS, _GAMMA_SCALE, _MOST_CHANNELS = 24, 10**7, 16


class _Header(NamedTuple):
    size: tuple[int, int]
    bits: int = 8
    extras: tuple[int, ...] = ()  # the kinds of the channels after the colours
    is_grey: bool = False
    gamma: float = 0.0
    changes: Change = Change(0)


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._left = int.from_bytes(data, "little")

    def take(self, count: int = 1) -> int:
        self._left, value = divmod(self._left, 1 << count)
        return value

    def number(self, choices: _Choices) -> int:
        offset, count = choices[self.take(2)]
        return offset + self.take(count)


def read(file: BinaryIO, wish: Wish) -> Decoded:
    file.seek(0)
    data, library = file.read(), codecs("JPEG XL")
    boxes = {b"jxlc": data} if data.startswith(_SIGNATURE) else _boxes(data)
    header = _read_header(_Bits((boxes.get(b"jxlc") or boxes[b"jxlp"][4:])[2:4096]))
    wish.check_size(header.size)
    if b"jbrd" in boxes:  # it was made from a JPEG file, which has its profile and metadata
        with suppress(RuntimeError, ValueError, NotImplementedError):
            return jpeg.read(io.BytesIO(library.jpegxl_decode_jpeg(data)), wish)
    colours = 1 if header.is_grey else 3
    values = np.atleast_3d(library.jpegxl_decode(data, index=0))
    if values.shape[2] > colours + len(header.extras) or values.shape[2] < colours:  # with other channels, in planes
        values = np.moveaxis(values, 0, 2)
    meaning = Meaning(colours, header.extras[:1] == (_ALPHA,), header.bits * (values.dtype.kind == "u"), nominal=True)
    decoded = from_samples(values, meaning)
    decoded.changes |= header.changes | (Change.BANDS if len(header.extras) > meaning.alpha else 0)
    decoded.changes |= Change.EXTRA if b"jhgm" in boxes else 0
    decoded.info = {"gamma": header.gamma} if header.gamma else {}
    return decoded


def _boxes(data: bytes) -> dict[bytes, bytes]:
    """The start of the first of each kind."""
    found, at = dict[bytes, bytes](), 0
    while at < len(data):
        length, start = int.from_bytes(data[at : at + 4]), at + 8
        if length == 1:
            length, start = int.from_bytes(data[start : start + 8]), start + 8
        found.setdefault(data[at + 4 : at + 8], data[start : start + 4100])
        at += max(length, 8) if length else len(data)
    return found


def _read_header(bits: _Bits) -> _Header:
    size, changes = _read_size(bits), Change(0)
    if bits.take():
        return _Header(size)
    if bits.take():
        bits.take(3)  # the orientation, which the decoder applies
        if bits.take():
            _read_size(bits)
        if bits.take():
            bits.number(side := _PREVIEW_EIGHTHS if bits.take() else _PREVIEW_SIDE)
            if not bits.take(3):
                bits.number(side)
        if bits.take():
            changes = Change.FRAMES
            for choices in _TIMING:
                bits.number(choices)
            bits.take()
    depth, _ = _read_depth(bits), bits.take()
    if (count := bits.number(_CHANNELS)) > _MOST_CHANNELS:
        raise UnsupportedImageError(f"JPEG XL with {count} further channels")
    extras = tuple(_read_channel(bits) for _ in range(count))
    bits.take()
    return _read_colours(bits, _Header(size, depth, extras, changes=changes))


def _read_size(bits: _Bits) -> tuple[int, int]:
    is_small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if is_small else bits.number(_SIDE)

    height, ratio = side(), bits.take(3)
    return height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side(), height


def _read_depth(bits: _Bits) -> int:
    is_float = bits.take()
    depth = bits.number(_FLOAT_BITS if is_float else _WHOLE_BITS)
    bits.take(4 * is_float)
    return depth


def _read_channel(bits: _Bits) -> int:
    if bits.take():
        return _ALPHA
    kind, _, _ = bits.number(_ENUM), _read_depth(bits), bits.number(_SHIFT)
    bits.take(8 * bits.number(_NAME_BYTES))
    if kind == _BLACK or (kind == _ALPHA and bits.take()):
        raise UnsupportedImageError("JPEG XL in CMYK, or with premultiplied alpha")
    bits.take(64 * (kind == _SPOT_COLOUR))
    if kind == _COLOUR_FILTER:
        bits.number(_FILTER_COLOUR)
    return kind


def _read_colours(bits: _Bits, header: _Header) -> _Header:
    if bits.take():
        return header
    has_profile, is_grey = bits.take(), bits.number(_ENUM) == _GREY
    header, unusual = header._replace(is_grey=is_grey), header.changes | Change.MEANING
    if has_profile:
        return header._replace(changes=header.changes | Change.PROFILE)
    if bits.number(_ENUM) != _D65 or not (is_grey or bits.number(_ENUM) == _SRGB_PRIMARIES):
        return header._replace(changes=unusual)
    if bits.take():
        return header._replace(gamma=bits.take(_GAMMA_BITS) / _GAMMA_SCALE)
    if (curve := bits.number(_ENUM)) == _LINEAR:
        return header._replace(gamma=1.0)
    return header if curve in _USUAL_CURVES else header._replace(changes=unusual)
