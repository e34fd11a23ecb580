"""PGM and PPM, with their values as they are stored. Pillow rescales any that do not run to 255 or 65535."""

import re
from typing import BinaryIO

import numpy as np

from ..picture import Change
from . import pillow
from .decoded import Decoded, Meaning, Wish, from_samples

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")


def read(file: BinaryIO, wish: Wish) -> Decoded:
    file.seek(0)
    if not (header := _HEADER.match(file.read(1 << 16))):
        return pillow.read(file, wish)
    kind, width, height, greatest = map(int, header.groups())
    wish.check_size((width, height))
    if not 0 < greatest < 1 << 16:
        raise ValueError(f"its greatest value is given as {greatest}")
    file.seek(header.end())
    bands, sample = 3 if kind % 3 == 0 else 1, np.dtype(">u2" if greatest > 255 else "u1")
    count = width * height * bands
    values: np.ndarray
    if kind < 5:
        values = np.array(re.sub(rb"#[^\r\n]*", b"", file.read()).split()[:count], np.int64)
    else:
        data = file.read(count * sample.itemsize)
        values = np.frombuffer(data, sample, len(data) // sample.itemsize)
    if len(values) < count or values.max() > greatest or values.min() < 0:
        raise ValueError("it has too few values, or one above its greatest")
    if greatest < 255:
        values = (values * (255 / greatest)).round()
    decoded = from_samples(
        values.astype(sample).reshape(height, width, bands), Meaning(bands, bits=max(8, greatest.bit_length()))
    )
    decoded.changes |= Change.RESCALED if greatest < 255 and 255 % greatest else 0
    decoded.changes |= Change.FRAMES if _HEADER.match(file.read(256).lstrip()) else 0
    return decoded
