"""A few pixels of a picture, which tell whether two show one scene."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from PIL import Image

_SIZE = 32, 24
SKETCH_BYTES = _SIZE[0] * _SIZE[1]
_ONE_SCENE = 0.25


class Sketch(NamedTuple):
    size: tuple[int, int]  # of the picture
    mode: str
    grey: bytes

    @classmethod
    def of(cls, image: Image.Image) -> "Sketch":
        small = image.resize(_SIZE, Image.Resampling.BOX, reducing_gap=2.0)
        return cls(image.size, image.mode, small.convert("L").tobytes())

    def likeness(self, other: "Sketch") -> float:
        """The correlation of their edges."""
        return float(_edges(self.grey) @ _edges(other.grey)) if self[:2] == other[:2] else 0.0

    def is_like(self, other: "Sketch") -> bool:
        return self.likeness(other) > _ONE_SCENE


@lru_cache(128)
def _edges(sketch: bytes) -> np.ndarray:
    grey = np.frombuffer(sketch, np.uint8).reshape(_SIZE[::-1]).astype(np.float32)
    slopes = np.concatenate([np.diff(grey, axis=axis).ravel() for axis in (0, 1)])
    slopes = np.sign(slopes) * np.sqrt(np.abs(slopes))  # or one bright edge would decide
    return slopes / (np.linalg.norm(slopes) + 1e-6)
