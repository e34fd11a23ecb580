"""The stage as the layered scheme sees it: a picture to code in place of the original, and a map in the body."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from .. import spans
from ..j2k.layout import Layout
from ..pictures.picture import Noise
from ..spans import Spans
from . import masking
from .carrier import precision_for, to_carrier
from .weighting import Weighted, weigh
from .weights import MAP_OFFSET, Weights, cells_for


class Prepared(NamedTuple):
    image: Image.Image  # for OpenJPEG
    weights: Weights | None = None
    coded_map: bytes = b""

    @property
    def overhead(self) -> int:
        return len(self.weights.to_bytes()) + len(self.coded_map) if self.weights else 0

    def with_map(self, body: bytes) -> bytes:
        if not self.coded_map:
            return body
        return body[:MAP_OFFSET].ljust(MAP_OFFSET, b"\0") + self.coded_map + body[MAP_OFFSET:]


class Unmapped(NamedTuple):
    body: memoryview
    known: Spans
    masking: np.ndarray | None = None


def prepare(image: Image.Image, plain: Layout, budget: int) -> Prepared:
    """`budget` is the least that this stream will be coded for."""
    return carried(weigh(image, plain.levels, cells_for(budget)), plain, budget)


def carried(weighted: Weighted, plain: Layout, budget: int) -> Prepared:
    weights = weighted.weights._replace(precision=precision_for(weighted.bands, budget))
    return Prepared(to_carrier(weighted.bands, plain, weights.precision), weights, weighted.coded_map)


def without_map(weights: Weights | None, body: memoryview, known: Spans) -> Unmapped:
    """Until the map has come, nothing behind it can be shown."""
    if not weights or not weights.map_bytes:
        return Unmapped(body, known)
    end, before = MAP_OFFSET + weights.map_bytes, spans.within(known, 0, MAP_OFFSET)
    if not spans.covers(known, MAP_OFFSET, end):
        return Unmapped(body[:MAP_OFFSET], before)
    after = [(max(start, end) - weights.map_bytes, stop - weights.map_bytes) for start, stop in known if stop > end]
    rest = memoryview(b"".join((body[:MAP_OFFSET], body[end:])))
    return Unmapped(rest, spans.merged([*before, *after]), masking.unpack(bytes(body[MAP_OFFSET:end]), weights.grid))


def noise_in(carrier_level: float, weights: Weights, masking_map: np.ndarray | None) -> Noise:
    flat = np.zeros((1, 1), np.float32)
    return Noise(carrier_level - weights.precision, flat if masking_map is None else masking_map)
