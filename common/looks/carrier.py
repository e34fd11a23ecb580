"""The 16-bit grey picture whose JPEG 2000 coefficients are the ones that we want coded.

Pillow codes colour only at 8 bits, too few for weighted samples. So in each band the components lie one above another,
which also lets them share codeblocks, and their headers.
"""

from dataclasses import replace

import numpy as np
from PIL import Image

from ..j2k.layout import COMPONENTS, Layout, ceil_div
from ..j2k.wavelet import Subbands, analyse, synthesise
from .weights import MOST_PRECISION

_MIDDLE = 1 << 15
_MOST_SAMPLES, _COEFFICIENTS_PER_BYTE, _LEAST_STEP = 1 << 15, 1.4, 6.0
_DECODED_PRECISION = 5  # so that the rounding of samples is far finer than the quantiser
_HIGH_PASS_ERROR = 1.625732422 * 1.230174105 / 2  # OpenJPEG's decoder has the first number for 2 over the second


def carrier_layout(plain: Layout) -> Layout:
    """`plain` is the picture's own."""
    height = plain.height + (COMPONENTS[plain.mode] - 1) * _slot(plain)
    return Layout(plain.width, height, "I;16", plain.levels)


def amplified(carrier: Layout, precision: int) -> Layout:
    """To decode with."""
    return replace(carrier, gain_bits=_DECODED_PRECISION - precision)


def least_coded(bands: Subbands, budget: float) -> float:
    """About the smallest coefficient that this budget reaches."""
    step = sum(band.size for band in bands.values()) // _MOST_SAMPLES | 1
    sizes = np.sort(np.abs(np.concatenate([band.ravel()[::step] for band in bands.values()])))
    return float(sizes[max(0, len(sizes) - 1 - round(budget * _COEFFICIENTS_PER_BYTE / step))])


def precision_for(bands: Subbands, budget: int) -> int:
    """Each bit costs time to code. There should be a few below the step at which that budget runs out."""
    least = least_coded(bands, budget)
    return next((bits for bits in range(MOST_PRECISION) if least * 2**bits >= _LEAST_STEP), MOST_PRECISION)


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


def from_carrier(carrier: Image.Image, plain: Layout, precision: int, finest_planes: list[int | None]) -> Subbands:
    """From the `amplified` one. Each coefficient is put back on its grid, so every platform gets the very same."""
    bands, count = analyse(np.asarray(carrier), plain.levels, offset=_MIDDLE), COMPONENTS[plain.mode]
    layout = amplified(carrier_layout(plain), precision)
    for each, plane in zip(layout.bands, finest_planes, strict=True):
        band = bands[(level := each.level), (orientation := each.orientation)]
        if plane is None:
            band.fill(0)
        else:
            half_step = layout.orthonormal_step(each) * 2.0 ** (plane - 1)
            band /= half_step * _HIGH_PASS_ERROR ** orientation.bit_count()
            np.rint(band, out=band)
            band *= half_step / (1 << _DECODED_PRECISION)
        slot = _slot(plain) >> level
        height = len(band) - (count - 1) * slot
        bands[level, orientation] = np.stack([band[at * slot :][:height] for at in range(count)])
    return bands


def _slot(plain: Layout) -> int:
    """The rows that each component but the last takes."""
    return ceil_div(plain.height, 1 << plain.levels) << plain.levels
