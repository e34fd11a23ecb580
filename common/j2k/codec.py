"""The calls into OpenJPEG, through Pillow."""

import io
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from PIL import Image, Jpeg2KImagePlugin

from ..errors import FormatError, ImageError, reason
from .embedded import regroup
from .layout import Layout

_COMMENT = "-"  # OpenJPEG always writes one, and counts it against the rate
_COMMENT_SEGMENT = 7
_TO_YCC = (0.299, 0.587, 0.114, 0, -0.168736, -0.331264, 0.5, 128, 0.5, -0.418688, -0.081312, 128)
_THREADS_VARIABLE = "OPJ_NUM_THREADS"
_THREADED_ENCODE_BYTES, _THREADED_DECODE_BYTES = 1_000_000, 4_000_000  # below these, threads cost more than they save


def compress(image: Image.Image, layout: Layout, ends: Sequence[int | None]) -> bytes:
    """An embedded stream whose layers end within a few bytes of `ends`. None takes everything."""
    written = layout
    if layout.mode == "RGBA":
        written = replace(layout, unmixed=True)
        if layout.mixes_colours:
            image = Image.merge("RGBA", (*image.convert("RGB").convert("RGB", _TO_YCC).split(), image.getchannel("A")))
    header = written.main_header(len(ends))
    overhead = len(header) + _COMMENT_SEGMENT
    # OpenJPEG reads a ratio of 1 or less as "no limit", so near that the limit is kept just in force.
    ratios = [0.0 if end is None else max(1.001, layout.raw_bytes / (end + overhead)) for end in ends]
    for layer in range(1, len(ratios)):
        if ratios[layer] >= ratios[layer - 1]:
            ratios[layer] = 1 + (ratios[layer - 1] - 1) * 0.99
    out = io.BytesIO()
    try:
        with _threads(layout.raw_bytes >= _THREADED_ENCODE_BYTES):
            image.save(
                out,
                "JPEG2000",
                no_jp2=True,
                comment=_COMMENT,
                quality_layers=ratios,
                irreversible=not layout.reversible,
                mct=int(written.mixes_colours),
                num_resolutions=layout.levels + 1,
                codeblock_size=(1 << layout.block_bits,) * 2,
            )
    except OSError as error:
        raise ImageError(f"OpenJPEG could not code this picture: {reason(error)}") from None
    stream = out.getbuffer()
    if stream[: len(header)] != header:
        raise ImageError("this build of OpenJPEG writes another main header; install Pillow's own wheel")
    return regroup(layout, len(ends), stream[_tile_body(stream) : -2])


def decompress(codestream: bytes, layout: Layout) -> Image.Image:
    try:
        # Not Image.open: its pixel limit is Pillow's, and ours has been applied already.
        with _threads(layout.raw_bytes >= _THREADED_DECODE_BYTES):
            coded = Jpeg2KImagePlugin.Jpeg2KImageFile(io.BytesIO(codestream))
            coded.load()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise FormatError(f"the picture's data is damaged: {reason(error)}") from None
    if layout.mode == "CMYK":  # a bare codestream does not name its colour space
        return Image.merge("CMYK", coded.split())
    return coded._new(coded.im)  # a plain image with the same pixels, holding no file


def _tile_body(stream: memoryview) -> int:
    at = 2
    while stream[at : at + 2] != b"\xff\x93":
        at += 2 + struct.unpack_from(">H", stream, at + 2)[0]
    return at + 2


@contextmanager
def _threads(wanted: bool) -> Iterator[None]:
    """Pillow has no thread option, but OpenJPEG reads this variable at each call."""
    if not wanted or _THREADS_VARIABLE in os.environ:
        yield
        return
    os.environ[_THREADS_VARIABLE] = str(min(os.cpu_count() or 1, 8))
    try:
        yield
    finally:
        os.environ.pop(_THREADS_VARIABLE, None)
