"""Pictures as float planes (components, height, width), centred on zero, as JPEG 2000 sees them."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

_TO_YCC = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32)
_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
_STRIP_PIXELS = 1 << 16

Channels = list[np.ndarray]  # of 8 bits each


def peak(mode: str) -> int:
    return 65535 if mode == "I;16" else 255


def to_planes(image: Image.Image) -> np.ndarray:
    pixels = np.atleast_3d(np.asarray(image))
    planes = np.ascontiguousarray(pixels.transpose(2, 0, 1), np.float32)
    planes -= (peak(image.mode) + 1) // 2
    if image.mode in ("RGB", "RGBA"):
        mixed(_TO_YCC, planes[:3], out=planes[:3])
    return planes


def channels_of(image: Image.Image) -> Channels:
    return [np.asarray(each) for each in image.split()]


def plane_of(channels: Channels, component: int) -> np.ndarray:
    """One of `to_planes`, of a grey or RGB picture."""
    if len(channels) == 1:
        return np.subtract(channels[0], 128, dtype=np.float32)
    plane, factors = np.empty(channels[0].shape, np.float32), _TO_YCC[component]
    for top in range(0, len(plane), rows := max(1, _STRIP_PIXELS // 2 // len(plane.T))):
        strip = plane[top : top + rows]
        strip.fill(-128 * (component == 0))
        for channel, factor in zip(channels, factors, strict=True):
            strip += channel[top : top + rows].astype(np.float32) * factor
    return plane


def from_planes(planes: np.ndarray | Sequence[np.ndarray], mode: str) -> Image.Image:
    """In strips, so that no whole copy is made in floats."""
    height, width = planes[0].shape
    image, rows = Image.new(mode, (width, height)), max(1, _STRIP_PIXELS // width)
    for top in range(0, height, rows):
        image.paste(_strip(np.stack([plane[top : top + rows] for plane in planes]), mode), (0, top))
    return image


def _strip(planes: np.ndarray, mode: str) -> Image.Image:
    if mode in ("RGB", "RGBA"):
        planes = np.concatenate([mixed(_TO_RGB, planes[:3]), planes[3:]])
    levels = (planes + (peak(mode) + 1) // 2).round().clip(0, peak(mode))
    pixels = np.ascontiguousarray(levels.transpose(1, 2, 0), "<u2" if mode == "I;16" else np.uint8)
    return Image.frombytes(mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())


def psnr(original: Image.Image, received: Image.Image) -> float:
    """Over all samples of all channels. Identical pictures give 100 dB, so that means stay finite."""
    error = np.square(np.asarray(original, np.float32) - np.asarray(received, np.float32)).mean(dtype=float)
    return min(100.0, float(10 * np.log10(peak(original.mode) ** 2 / max(error, 1e-12))))


def mixed(matrix: np.ndarray, planes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Three planes times a matrix. Unlike a matrix product, it rounds alike on every processor."""
    out = np.empty(planes.shape, np.result_type(matrix, planes)) if out is None else out
    rows, factors = max(1, _STRIP_PIXELS // 4 // planes.shape[2]), matrix.T[:, :, None, None]
    for top in range(0, planes.shape[1], rows):
        first, second, third = planes[:, top : top + rows]
        total = factors[0] * first
        total += factors[1] * second
        np.add(total, factors[2] * third, out=out[:, top : top + rows])
    return out
