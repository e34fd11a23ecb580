"""How alike two descriptions' subbands are: measured, or by Yu and Wah's three-byte model.

The model takes the energy of the difference between siblings to grow by a factor k with each
finer level, in each of three orientations: high-pass across the interleaving, along it, and both.
"""

import numpy as np

from ..binary import Cursor
from ..j2k.layout import HH, HL, LH, LL
from ..j2k.wavelet import Subbands

# The paper's Table 3: all its pictures, those of people and scenery, and textures.
_GROWTH = {"unified": (3.05, 2.20, 2.05), "scenes": (2.69, 2.60, 2.53), "textures": (3.40, 1.91, 1.71)}
_GROWTH_SCALE = 32

Band = tuple[int, int]


def measured(first: Subbands, second: Subbands) -> dict[Band, float]:
    """Of the first component, which stands for all."""
    found = {}
    for band in sorted(first):
        a, b = first[band][0], second[band][0]
        found[band] = float((a * b).sum() / max(np.sqrt(_energy(a) * _energy(b)), 1e-9))
    return found


def summarise(first: Subbands, second: Subbands, method: str, by_columns: bool, unit: float) -> bytes:
    """What a receiver needs to know. `unit` is the energy of a difference of one 8-bit level everywhere."""
    if method == "measured":
        return np.array([round(127 * rho) for rho in measured(first, second).values()], np.int8).tobytes()
    levels = max(level for level, _ in first)
    gaps = {band: _energy(first[band][0] - second[band][0]) / unit + 1e-6 for band in first}
    series = [[gaps[level, o] for level in range(levels, 0, -1)] for o in _orientations(by_columns)]
    stored = b""
    if method == "image":
        slopes = [np.polyfit(range(levels), np.log(row), 1)[0] if levels > 1 else 1.0 for row in series]
        stored = bytes(int(np.clip(np.exp(slope) * _GROWTH_SCALE, 1, 255)) for slope in slopes)
    growth = _GROWTH.get(method) or tuple(byte / _GROWTH_SCALE for byte in stored)
    across, along, both = (sum(row) / max(1, _series(k, levels)) + 1e-6 for row, k in zip(series, growth, strict=True))
    word = 0
    for value, bits in (
        (across / along, 4),
        (gaps[levels, LL] / along, 4),
        (both / along, 6),
        (sum(gaps.values()), 10),
    ):
        word = word << bits | min(max(1, round(value)), (1 << bits) - 1)
    return word.to_bytes(3) + stored


def summary_bytes(method: str, levels: int) -> int:
    return {"measured": 1 + 3 * levels, "image": 6}.get(method, 3)


def weights(summary: bytes, donor: Subbands, method: str, by_columns: bool, unit: float) -> dict[Band, float]:
    """For each subband, the factor that best predicts the lost sibling from `donor`."""
    if method == "measured":
        return dict(zip(sorted(donor), (np.frombuffer(summary, np.int8) / 127).tolist(), strict=True))
    cursor = Cursor(summary)
    word = int.from_bytes(cursor.take(3))
    growth = _GROWTH.get(method) or tuple(byte / _GROWTH_SCALE for byte in cursor.rest())
    levels = max(level for level, _ in donor)
    shares = {(levels, LL): float(word >> 16 & 15)}
    for orientation, start, k in zip(_orientations(by_columns), (word >> 20, 1, word >> 10 & 63), growth, strict=True):
        shares |= {(level, orientation): start * k ** (levels - level) for level in range(1, levels + 1)}
    scale = (word & 1023) * unit / max(sum(shares.values()), 1e-9)
    return {band: max(0.0, 1 - shares[band] * scale / (2 * _energy(donor[band][0]) + 1e-9)) for band in donor}


def _orientations(by_columns: bool) -> tuple[int, int, int]:
    return (HL, LH, HH) if by_columns else (LH, HL, HH)


def _series(k: float, levels: int) -> float:
    return sum(k**step for step in range(levels))


def _energy(values: np.ndarray) -> float:
    return float(np.square(values).sum(dtype=float))
