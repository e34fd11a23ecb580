"""Where a mark lies in a file: a PNG's text chunk, a JPEG's comment, or the last chunk or box of a WebP or AVIF."""

import os
import zlib
from collections.abc import Iterator
from typing import BinaryIO

PNG_SIGNATURE, KEYWORD = b"\x89PNG\r\n\x1a\n", b"Stillwire\0"
PNG_HEAD_BYTES, _MOST_BYTES = 33, 512
_COMMENT, _WEBP_CHUNK, _AVIF_BOX = b"\xff\xfe", b"STLW", b"free"


def png_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview, int, int]]:
    """Kind, content, and where each starts and ends."""
    at = len(PNG_SIGNATURE) if data.startswith(PNG_SIGNATURE) else len(data)
    while (end := at + 12 + int.from_bytes(data[at : at + 4])) <= len(data):
        yield data[at + 4 : at + 8], memoryview(data)[at + 8 : end - 4], at, end
        at = end


def png_chunk(kind: bytes, body: bytes) -> bytes:
    return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)


def with_text(data: bytes, text: bytes) -> bytes:
    body = KEYWORD + text
    if data.startswith(PNG_SIGNATURE):
        return data[:PNG_HEAD_BYTES] + png_chunk(b"tEXt", body) + data[PNG_HEAD_BYTES:]
    if data.startswith(b"\xff\xd8"):
        at = _comment_place(data)
        return data[:at] + _COMMENT + (len(body) + 2).to_bytes(2) + body + data[at:]
    if data.startswith(b"RIFF"):
        body += b" " * (len(body) % 2)
        return _resized(data + _WEBP_CHUNK + len(body).to_bytes(4, "little") + body)
    return data + (len(body) + 8).to_bytes(4) + _AVIF_BOX + body


def without_text(data: bytes) -> bytes:
    if data.startswith(PNG_SIGNATURE):
        for kind, body, start, end in png_chunks(data):
            if kind == b"IDAT":
                break
            if kind == b"tEXt" and body[: len(KEYWORD)] == KEYWORD:
                return data[:start] + data[end:]
    elif data.startswith(b"\xff\xd8"):
        if text := _comment(data):
            return data[: (at := _comment_place(data))] + data[at + 4 + len(KEYWORD + text) :]
    elif text := _trailer(data[-_MOST_BYTES:]):
        rest = data[: -8 - len(KEYWORD + text)]
        return _resized(rest) if data.startswith(b"RIFF") else rest
    return data


def head_of(file: BinaryIO) -> dict[bytes, bytes]:
    """The starts of a PNG's chunks before its pixels, by kind. For any format, the mark's text is under tEXt."""
    found: dict[bytes, bytes] = {}
    if (start := file.read(len(PNG_SIGNATURE))) == PNG_SIGNATURE:
        while len(lead := file.read(8)) == 8 and lead[4:] != b"IDAT":
            start = file.read(min(length := int.from_bytes(lead[:4]), _MOST_BYTES))
            file.seek(length - len(start) + 4, os.SEEK_CUR)
            if lead[4:] != b"tEXt" or start.startswith(KEYWORD):
                found[lead[4:]] = start.removeprefix(KEYWORD)
        return found
    if start.startswith(b"\xff\xd8"):
        return {b"tEXt": _comment(start + file.read(2 * _MOST_BYTES))}
    file.seek(max(0, file.seek(0, os.SEEK_END) - _MOST_BYTES))
    return {b"tEXt": _trailer(file.read()) if start[:4] == b"RIFF" or start[4:] == b"ftyp" else b""}


def _comment_place(jpeg: bytes) -> int:
    """After the JFIF segment, which must come first."""
    return 4 + int.from_bytes(jpeg[4:6]) if jpeg[2:4] == b"\xff\xe0" else 2


def _comment(jpeg: bytes) -> bytes:
    at = _comment_place(jpeg)
    body = jpeg[at + 4 : at + 2 + int.from_bytes(jpeg[at + 2 : at + 4])] if jpeg[at : at + 2] == _COMMENT else b""
    return body.removeprefix(KEYWORD) if body.startswith(KEYWORD) else b""


def _trailer(end: bytes) -> bytes:
    before, _, text = end.rpartition(KEYWORD)
    size = len(KEYWORD + text)
    return (
        text if before[-8:] in (_WEBP_CHUNK + size.to_bytes(4, "little"), (size + 8).to_bytes(4) + _AVIF_BOX) else b""
    )


def _resized(riff: bytes) -> bytes:
    return riff[:4] + (len(riff) - 8).to_bytes(4, "little") + riff[8:]
