"""Frames that survive flipped bits: a header that corrects one, then the datagram and Reed-Solomon bytes."""

import binascii
import math
from functools import cache
from typing import NamedTuple

from reedsolo import ReedSolomonError, RSCodec

from ..wire.frame import is_intact

MARK = b"P\1"  # and the format's version
HEADER_BYTES = 7
MAX_PARITY = 128
_CODEWORD_BYTES = 255


class Header(NamedTuple):
    length: int
    parity: int


def protect(datagram: bytes, parity: int) -> bytes:
    fields = len(datagram).to_bytes(2) + bytes([parity])
    body = bytearray(datagram.ljust(len(datagram) + parity, b"\0"))
    for places, count in _codewords(len(datagram), parity):
        body[places] = _codec(count).encode(body[places][:-count])
    return MARK + fields + binascii.crc_hqx(fields, 0xFFFF).to_bytes(2) + body


def read_header(after_mark: bytes) -> Header | None:
    if (flip := _flips().get(_syndrome(after_mark))) is None:
        return None
    fields = (int.from_bytes(after_mark) ^ flip).to_bytes(len(after_mark))
    header = Header(int.from_bytes(fields[:2]), fields[2])
    return header if header.parity <= MAX_PARITY else None


def correct(body: bytes, header: Header) -> bytes:
    """The datagram, as far as it could be mended. Its own checksum or seal has the last word."""
    mended = bytearray(body)
    if not is_intact(body[: header.length]):
        for places, count in _codewords(*header):
            try:
                mended[places] = _codec(count).decode(mended[places])[1]
            except (ReedSolomonError, ValueError, ZeroDivisionError):
                break
    return bytes(mended[: header.length])


def survival(length: int, parity: int, bit_error_rate: float) -> float:
    """The chance that a datagram comes through independent bit errors."""
    byte_error_rate, codewords = 1 - (1 - bit_error_rate) ** 8, _codewords(length, parity)
    sizes = [len(range(length + parity)[places]) for places, _ in codewords]
    chance = _at_most(1, 8 * len(MARK), bit_error_rate) * _at_most(1, 8 * (HEADER_BYTES - len(MARK)), bit_error_rate)
    for size, (_, count) in zip(sizes, codewords, strict=True):
        chance *= _at_most(count // 2, size, byte_error_rate)
    return chance * (1 - byte_error_rate) ** (length + parity - sum(sizes))


def _at_most(errors: int, trials: int, rate: float) -> float:
    return sum(math.comb(trials, n) * rate**n * (1 - rate) ** (trials - n) for n in range(errors + 1))


def _codewords(length: int, parity: int) -> list[tuple[slice, int]]:
    """The places and the parity bytes of each. A long frame interleaves several."""
    total = length + parity
    step = -(-total // _CODEWORD_BYTES)
    counts = (len(range(first, total, step)) - len(range(first, length, step)) for first in range(step))
    return [(slice(first, None, step), count) for first, count in enumerate(counts) if count]


@cache
def _codec(parity: int) -> RSCodec:
    return RSCodec(parity)


def _syndrome(fields: bytes) -> int:
    return binascii.crc_hqx(fields[:3], 0xFFFF) ^ int.from_bytes(fields[3:])


@cache
def _flips() -> dict[int, int]:
    size = HEADER_BYTES - len(MARK)
    zero = _syndrome(bytes(size))
    return {_syndrome(flip.to_bytes(size)) ^ zero: flip for flip in (0, *(1 << bit for bit in range(8 * size)))}
