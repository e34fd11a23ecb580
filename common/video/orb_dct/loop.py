"""What the encoder and the decoder both do: rebuild a description from its macroblocks and its reference."""

import numpy as np

from . import quantiser, transform
from .geometry import Geometry, Planes, from_blocks
from .motion import Reference
from .syntax import Macroblocks


def reference_of(planes: Planes, geometry: Geometry, description: int) -> Reference:
    return Reference([plane[geometry.phase(description)] for plane in planes])


def prediction(reference: Reference, vectors: np.ndarray, intra: np.ndarray) -> np.ndarray:
    return np.where(intra[:, None, None, None], 128, reference.predict(vectors))


def rebuild(macroblocks: Macroblocks, predicted: np.ndarray, geometry: Geometry, scaled: bool) -> Planes:
    intra, _, factors, levels = macroblocks
    coefficients = quantiser.dequantise(levels, quantiser.FACTORS[factors], intra, quantiser.matrix(scaled))
    blocks, coded = predicted.astype(np.float32), levels.any(axis=(2, 3))
    blocks[coded] += transform.inverse(coefficients[coded])
    return from_blocks(blocks.round().clip(0, 255).astype(np.uint8), geometry.grid)
