"""A packet: a run of macroblocks of one description of one frame. It decodes alone."""

from typing import NamedTuple

import numpy as np

from ...binary import Cursor, varint
from ...errors import FormatError
from ...schemes import golomb
from ...wire.frame import Kind, frame, unframe
from .geometry import STRIDES, Geometry
from .motion import MAX_VECTOR
from .quantiser import FACTORS

MAX_SIDE = 1024
HEADER_BYTES = 36  # at most, with the frame around it
_ZIGZAG = np.array(sorted(range(64), key=lambda n: (n // 8 + n % 8, n // 8 if (n // 8 + n % 8) % 2 else n % 8)))
_MOST_LEVEL = 4096


class Header(NamedTuple):
    stream: int
    number: int  # of the frame
    milliseconds: int  # since 1970, when it was taken
    geometry: Geometry
    orb: bool
    scaled: bool
    usual_factor: int  # a place in FACTORS
    packets: int  # of the frame
    description: int
    first: int
    length: int  # in macroblocks


class Macroblocks(NamedTuple):
    intra: np.ndarray
    vectors: np.ndarray
    factors: np.ndarray  # places in FACTORS
    levels: np.ndarray

    def run(self, first: int, count: int) -> "Macroblocks":
        return Macroblocks(*(field[first : first + count] for field in self))


def write_packet(header: Header, macroblocks: Macroblocks) -> bytes:
    intra, vectors, factors, levels = macroblocks
    scans = levels.reshape(-1, 6, 64)[..., _ZIGZAG]
    means = scans[intra, :, 0]
    scans[intra, :, 0] = 0
    coded = np.asarray(scans.any(axis=2))
    sections = (
        np.concatenate([np.diff(intra.astype(int), prepend=0), coded.any(axis=1)]),
        np.diff(vectors[~intra], axis=0, prepend=0).T.ravel(),
        np.concatenate([np.diff(means[:, :4].ravel(), prepend=0), np.diff(means[:, 4:], axis=0, prepend=0).ravel()]),
        factors[coded.any(axis=1)] - header.usual_factor,
        scans[coded].T.ravel(),  # like frequencies together, so that the empty high ones are one run
    )
    mode = header.geometry.descriptions << 4 | header.description << 2 | header.scaled << 1 | header.orb
    numbers = header.number, header.milliseconds, *header.geometry[:2], mode, header.usual_factor, header.packets
    patterns = np.packbits(coded[coded.any(axis=1)]).tobytes()
    start = header.stream.to_bytes(4) + varint(*numbers, header.first, header.length)
    return frame(Kind.VIDEO, start + golomb.write(sections[0]) + patterns + b"".join(map(golomb.write, sections[1:])))


def read_header(datagram: bytes) -> tuple[Header, Cursor]:
    kind, body = unframe(datagram)
    if kind != Kind.VIDEO:
        raise FormatError("not a video packet")
    cursor = Cursor(body, 4)
    number, milliseconds, width, height, mode, usual, packets, first, count = (cursor.varint() for _ in range(9))
    geometry, description = Geometry(width, height, mode >> 4), mode >> 2 & 3
    sane = geometry.descriptions in STRIDES and 0 < min(width, height) <= max(width, height) <= MAX_SIDE
    if (
        not sane
        or description >= geometry.descriptions
        or usual >= len(FACTORS)
        or not first < first + count <= geometry.macroblocks
    ):
        raise FormatError("a video packet with impossible numbers")
    fields = number, milliseconds, geometry, bool(mode & 1), bool(mode & 2), usual, packets, description, first, count
    return Header(int.from_bytes(body[:4]), *fields), cursor


def read_macroblocks(header: Header, cursor: Cursor) -> Macroblocks:
    def section(length: int) -> np.ndarray:
        return golomb.read(cursor, length).clip(-_MOST_LEVEL, _MOST_LEVEL).astype(np.int64)

    count = header.length
    changes, has_levels = section(2 * count).reshape(2, count)
    intra, has_levels, coded = changes.cumsum() != 0, has_levels != 0, np.zeros((count, 6), bool)
    bits = 6 * int(has_levels.sum())
    coded[has_levels] = np.unpackbits(np.frombuffer(cursor.take(-(-bits // 8)), np.uint8))[:bits].reshape(-1, 6)
    vectors, factors, scans = (
        np.zeros((count, 2), np.int64),
        np.full(count, header.usual_factor),
        np.zeros((count, 6, 64), np.int32),
    )
    vectors[~intra] = section(2 * int((~intra).sum())).reshape(2, -1).T.cumsum(axis=0).clip(-MAX_VECTOR, MAX_VECTOR)
    luma, colour = np.split(section(6 * int(intra.sum())), [4 * int(intra.sum())])
    factors[has_levels] = (section(int(has_levels.sum())) + header.usual_factor).clip(0, len(FACTORS) - 1)
    scans[coded] = section(64 * int(coded.sum())).reshape(64, -1).T
    scans[intra, :, 0] = np.hstack([luma.cumsum().reshape(-1, 4), colour.reshape(-1, 2).cumsum(axis=0)])
    return Macroblocks(intra, vectors, factors, scans[..., np.argsort(_ZIGZAG)].reshape(count, 6, 8, 8))
