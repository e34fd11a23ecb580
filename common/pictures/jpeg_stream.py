"""Parting consecutive JPEGs, whatever lies between them."""

from collections.abc import Iterable, Iterator

from ..errors import ImageError
from .readers.conventions import jpeg_segments

START, MOST_FRAME_BYTES, _END = b"\xff\xd8\xff", 64 << 20, 0xD9


def first_jpeg_length(data: bytes) -> int:
    """0 until all of it is there."""
    return next((len(data) - len(rest) for kind, rest in jpeg_segments(data) if kind == _END), 0)


def jpegs_in(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The last may be cut short."""
    held = b""
    for chunk in chunks:
        may_end, held = b"\xff\xd9" in held[-1:] + chunk, held + chunk
        while (start := held.find(START)) >= 0 and may_end and (length := first_jpeg_length(held := held[start:])):
            yield held[:length]
            held = held[length:]
        if start < 0:
            held = held[1 - len(START) :]
        elif len(held) > MOST_FRAME_BYTES:
            raise ImageError(f"a frame is over {MOST_FRAME_BYTES >> 20} MiB, or never ends")
    if START in held:
        yield held[held.index(START) :]
