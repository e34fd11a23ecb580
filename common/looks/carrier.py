"""The 16-bit grey picture whose JPEG 2000 coefficients are the ones that we want coded.

Pillow codes colour only at 8 bits, too few for weighted samples. So in each band the components lie one above another,
which also lets them share codeblocks, and their headers.
"""

import numpy as np
from PIL import Image

from ..j2k.layout import COMPONENTS, Layout, ceil_div
from ..j2k.wavelet import Subbands, analyse, synthesise
from .weights import MOST_PRECISION

_MIDDLE = 1 << 15
_MOST_SAMPLES, _COEFFICIENTS_PER_BYTE, _LEAST_STEP = 1 << 15, 1.4, 6.0
_ROUNDING_NOISE = 0.8  # what the decoder's whole samples add to a coefficient, at most. None is coded that small.


def carrier_layout(plain: Layout) -> Layout:
    """`plain` is the picture's own."""
    height = plain.height + (COMPONENTS[plain.mode] - 1) * _slot(plain)
    return Layout(plain.width, height, "I;16", plain.levels)


def precision_for(bands: Subbands, budget: int) -> int:
    """Each bit costs time to code. There should be a few below the step at which that budget runs out."""
    step = sum(band.size for band in bands.values()) // _MOST_SAMPLES | 1
    sizes = np.sort(np.abs(np.concatenate([band.ravel()[::step] for band in bands.values()])))
    least_coded = sizes[max(0, len(sizes) - 1 - round(budget * _COEFFICIENTS_PER_BYTE / step))]
    return next((bits for bits in range(MOST_PRECISION) if least_coded * 2**bits >= _LEAST_STEP), MOST_PRECISION)


def to_carrier(bands: Subbands, plain: Layout, precision: int) -> Image.Image:
    """It uses up `bands`."""
    for (level, orientation), band in bands.items():
        slot, (count, height, width) = _slot(plain) >> level, band.shape
        padded = np.pad(band, ((0, 0), (0, slot - height), (0, 0))) if height < slot else band
        bands[level, orientation] = padded.reshape(-1, width)[: (count - 1) * slot + height]
    samples = synthesise(bands, plain.levels, uses_up=True)
    samples *= 1 << precision
    samples += _MIDDLE + 0.5
    return Image.fromarray(samples.astype(np.uint16))


def from_carrier(carrier: Image.Image, plain: Layout, precision: int) -> Subbands:
    bands, count = analyse(np.asarray(carrier), plain.levels, offset=_MIDDLE), COMPONENTS[plain.mode]
    for (level, orientation), band in bands.items():
        band *= np.abs(band) > _ROUNDING_NOISE
        band /= 1 << precision
        slot = _slot(plain) >> level
        height = len(band) - (count - 1) * slot
        bands[level, orientation] = np.stack([band[at * slot :][:height] for at in range(count)])
    return bands


def _slot(plain: Layout) -> int:
    """The rows that each component but the last takes."""
    return ceil_div(plain.height, 1 << plain.levels) << plain.levels
