"""What a program can hand over as a picture."""

import os

import numpy as np
from PIL import Image

from .image_in import image_from_array

Source = str | os.PathLike[str] | Image.Image | np.ndarray


def held_copy(source: Source, bgr: bool = False) -> Image.Image:
    return source.copy() if isinstance(source, Image.Image) else image_from_array(source)  # type: ignore[arg-type]
