"""Standard input: one picture, or consecutive JPEGs as they come. All of this blocks."""

import itertools
import os
import queue
import threading
from collections.abc import Iterator
from contextlib import suppress

from ...common.pictures.jpeg_stream import START, first_jpeg_length, jpegs_in
from ...common.pictures.readers.conventions import jpeg_segments

_READ_BYTES, _MOST_CHUNKS, _LAST_WORD_SECONDS = 1 << 20, 16, 1.0


def piped(descriptor: int) -> bytes | Iterator[bytes]:
    """A pipe that stays open after its first JPEG is taken for a stream."""
    chunks: queue.Queue[bytes] = queue.Queue(_MOST_CHUNKS)

    def read() -> None:
        with suppress(OSError):
            while chunk := os.read(descriptor, _READ_BYTES):
                chunks.put(chunk)
        chunks.put(b"")

    threading.Thread(target=read, name="stillwire-input", daemon=True).start()
    data, rest = b"", iter(chunks.get, b"")
    while (is_stream := _is_stream(data)) is None:
        try:
            chunk = chunks.get(timeout=_LAST_WORD_SECONDS if first_jpeg_length(data) else None)
        except queue.Empty:
            break
        if not chunk:
            return data
        data += chunk
    return data + b"".join(rest) if is_stream is False else jpegs_in(itertools.chain([data], rest))


def _is_stream(data: bytes) -> bool | None:
    """None if that cannot be told yet. A stereo pair, or a maker's data behind the picture, is part of one file."""
    if len(data) < len(START):
        return None
    if not data.startswith(START):
        return data.startswith(b"--")  # MJPEG as HTTP carries it
    if not (length := first_jpeg_length(data)) or len(following := data[length:].lstrip(b"\0\r\n")) < len(START):
        return None
    return following.startswith(START) and not any(
        body.startswith(b"MPF\0") for _, body in jpeg_segments(data[:length])
    )
