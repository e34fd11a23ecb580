"""A decoded frame as a player shows it: its pixels square, upright, and in ordinary colours."""

from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageFilter, ImageOps

from .pyav import SCALER_THREADS

_PQ, _HLG = 16, 18  # as H.273 numbers the curves
_TO_REC_709 = {  # from linear light in BT.2020's and Display P3's primaries
    9: ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187)),
    12: ((1.2249, -0.2249, 0.0), (-0.0421, 1.0421, 0.0), (-0.0196, -0.0786, 1.0982)),
}
_WHITE_NITS, _HLG_PEAK_NITS, _GAMMA = 203, 1000, 2.4  # BT.2408, BT.2100 and BT.1886
_KNEE, _TABLE_SIDE, _MOST_STRETCH = 0.75, 49, 4


def displayed(frame: Any, pixel_aspect: float) -> Image.Image:
    """`frame` is PyAV's."""
    image: Image.Image = frame.to_image(threads=SCALER_THREADS)
    if frame.color_trc in (_PQ, _HLG) or frame.color_primaries in _TO_REC_709:
        image = image.filter(_colour_table(int(frame.color_trc), int(frame.color_primaries)))
    if 1 / _MOST_STRETCH <= pixel_aspect <= _MOST_STRETCH and (width := round(image.width * pixel_aspect)):
        image = image if width == image.width else image.resize((width, image.height), Image.Resampling.BICUBIC)
    return _upright(image, frame)


def _upright(image: Image.Image, frame: Any) -> Image.Image:
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return image
    if (turn := round(frame.rotation)) % 90:
        return image.rotate(turn, expand=True)
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()  # (x, y) goes to (ax + cy, bx + dy)
    if abs(b) > abs(a):
        image, a, d = image.transpose(Image.Transpose.TRANSPOSE), c, b
    image = ImageOps.mirror(image) if a < 0 else image
    return ImageOps.flip(image) if d < 0 else image


@cache
def _colour_table(curve: int, primaries: int) -> ImageFilter.Color3DLUT:
    steps = np.linspace(0, 1, _TABLE_SIDE)
    light = _light(np.stack(np.meshgrid(steps, steps, steps, indexing="ij")[::-1], -1).reshape(-1, 3), curve)
    light = (light @ np.transpose(_TO_REC_709.get(primaries, np.eye(3)))).clip(0)
    if curve in (_PQ, _HLG):  # highlights are squeezed in under white, and keep their hue
        brightest = light.max(axis=1, keepdims=True).clip(_KNEE)
        excess = (brightest - _KNEE) / (1 - _KNEE)
        light *= (_KNEE + (1 - _KNEE) * excess / (1 + excess)) / brightest
    return ImageFilter.Color3DLUT(_TABLE_SIDE, (light.clip(0, 1) ** (1 / _GAMMA)).astype(np.float32))


def _light(signal: np.ndarray, curve: int) -> np.ndarray:
    """Where 1 is white."""
    if curve == _PQ:
        root = signal ** (1 / 78.84375)
        return 10_000 / _WHITE_NITS * ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578)
    if curve == _HLG:
        scene = np.where(signal < 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
        return _HLG_PEAK_NITS / _WHITE_NITS * scene * (scene @ (0.2627, 0.678, 0.0593))[:, None] ** 0.2
    return signal**_GAMMA
