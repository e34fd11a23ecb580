"""A picture's rate-distortion curve, estimated from its wavelet coefficients without coding it.

An embedded coder spends a nearly fixed number of bits on each coefficient above its step,
plus one for each halving of the step, and leaves the others as error.
"""

import numpy as np
from PIL import Image

from ..pictures.planes import peak, to_planes
from .layout import LL, natural_levels
from .wavelet import analyse

_BINS_PER_OCTAVE, _LOWEST_OCTAVE, _BINS = 4, -4, 128
_BITS_TO_FIND = 4.6
_SAMPLE_PIXELS = 1 << 17
_CROP, _CROPS_ACROSS = 64, 4


def rate_curve(image: Image.Image) -> tuple[np.ndarray, np.ndarray]:
    """(bytes, PSNR), both rising."""
    counts = _magnitude_counts(image)
    octaves = (np.arange(_BINS) + 0.5) / _BINS_PER_OCTAVE + _LOWEST_OCTAVE
    steps = 2 ** (octaves - 0.5 / _BINS_PER_OCTAVE)
    above = np.cumsum(counts[::-1])[::-1]
    bits = above * _BITS_TO_FIND + np.cumsum(above[::-1])[::-1] / _BINS_PER_OCTAVE
    energy = counts * 4**octaves
    error = np.cumsum(energy) - energy + above * steps**2 / 12
    quality = 10 * np.log10(peak(image.mode) ** 2 * image.width * image.height / np.maximum(error, 1e-3))
    return bits[::-1] / 8, np.maximum.accumulate(quality[::-1])


def _magnitude_counts(image: Image.Image) -> np.ndarray:
    """In a large picture, fine levels are sampled from crops and coarse ones from a reduced copy."""
    if image.mode == "I;16":
        image = image.convert("I")
    pixels, fine = image.width * image.height, 0
    while pixels >> 2 * fine > _SAMPLE_PIXELS and min(image.size) >> fine >= _CROP:
        fine += 1
    small = image.reduce(1 << fine) if fine else image
    bands = analyse(_planes(small) * (1 << fine), natural_levels(*small.size))
    counts = sum((_histogram(band) for band in bands.values()), np.zeros(_BINS))
    if fine:
        lefts, tops = (np.linspace(0, side - _CROP, 2 * _CROPS_ACROSS + 1)[1::2].astype(int) for side in image.size)
        crops = np.stack([_planes(image.crop((x, y, x + _CROP, y + _CROP))) for x in lefts for y in tops])
        for (_, orientation), band in analyse(crops, fine).items():
            if orientation != LL:
                counts += _histogram(band) * pixels / (_CROP * _CROPS_ACROSS) ** 2
    return counts


def _planes(image: Image.Image) -> np.ndarray:
    return np.asarray(image, np.float32)[None] - 32768 if image.mode == "I" else to_planes(image)


def _histogram(band: np.ndarray) -> np.ndarray:
    bins = (np.log2(np.abs(band) + 2.0**_LOWEST_OCTAVE) - _LOWEST_OCTAVE) * _BINS_PER_OCTAVE
    return np.bincount(bins.clip(0, _BINS - 1).astype(np.intp).ravel(), minlength=_BINS)
