"""A small network that removes part of JPEG 2000's coding error (training/train.py makes it)."""

import time
from functools import cache
from importlib.resources import files

import numpy as np
from PIL import Image

_TILE, _HALO = 768, 16  # multiples of 4, which keeps tiles in phase with the wavelet
_CHUNK = 1024  # positions for each matrix product: their neighbourhoods stay in cache
_MIN_SIDE = 32
# Below the first level the error is mostly rounding; above the last lies nothing it was trained on.
_FADE_LEVELS, _FADE_STRENGTHS = (1.0, 2.0, 7.5, 9.5), (0.0, 1.0, 1.0, 0.0)


class OutOfTime(Exception):
    """The deadline came before the picture was restored."""


def restore(image: Image.Image, level: float, deadline: float = float("inf")) -> Image.Image:
    """`level` is log2 of the quantiser step; `deadline` is a time.time()."""
    strength = float(np.interp(level, _FADE_LEVELS, _FADE_STRENGTHS))
    if not strength or image.mode not in ("L", "LA", "RGB", "RGBA") or min(image.size) < _MIN_SIDE:
        return image
    restored = image.copy()
    colours = 3 if image.mode.startswith("RGB") else 1
    for top in range(0, image.height, _TILE):
        for left in range(0, image.width, _TILE):
            if time.time() > deadline:
                raise OutOfTime
            x, y = max(0, left - _HALO), max(0, top - _HALO)
            right, bottom = min(image.width, left + _TILE + _HALO), min(image.height, top + _TILE + _HALO)
            pixels = np.atleast_3d(np.array(image.crop((x, y, right, bottom))))
            planes = pixels.transpose(2, 0, 1)[:colours]
            correction = _correction(np.broadcast_to(planes, (3, *planes.shape[1:])), level)
            if colours == 1:
                correction = correction.mean(axis=0, keepdims=True)
            correction *= strength * 2**level
            correction += planes
            planes[...] = correction.round(out=correction).clip(0, 255, out=correction)
            inner = pixels[top - y : top - y + _TILE, left - x : left - x + _TILE]
            restored.paste(Image.frombytes(image.mode, inner.shape[1::-1], inner.tobytes()), (left, top))
    return restored


@cache
def _weights() -> dict[str, np.ndarray]:
    with files(__package__).joinpath("restoration.npz").open("rb") as file, np.load(file) as stored:
        return {name: stored[name] for name in stored.files}


def _correction(planes: np.ndarray, level: float) -> np.ndarray:
    """In quantiser steps. Feature maps carry a border of one position, for the 3×3 kernels."""
    _, height, width = planes.shape
    padded = np.pad(planes, ((0, 0), (0, -height % 4), (0, -width % 4)), "edge")
    scaled = np.pad(_unshuffle(padded), ((0, 0), (1, 1), (1, 1)), "edge").astype(np.float32)
    scaled -= 128
    scaled /= 2**level
    fine = _convolve("before", _convolve("head", scaled, True, _weights()["level_bias"] * (level - 4)), True)
    coarse = _convolve("down", np.pad(_unshuffle(fine[:, 1:-1, 1:-1]), ((0, 0), (1, 1), (1, 1))))
    for first, second in (("deep0", "deep1"), ("deep2", "deep3")):
        coarse += _convolve(second, _convolve(first, coarse, True))
    _add_shuffled(fine[:, 1:-1, 1:-1], _convolve("up", coarse))
    out = np.zeros(padded.shape, np.float32)
    _add_shuffled(out, _convolve("tail", _convolve("after", fine, True)))
    return out[:, :height, :width]


def _convolve(name: str, features: np.ndarray, rectify: bool = False, bias: np.ndarray | float = 0) -> np.ndarray:
    kernel = _weights()[name]
    outputs, inputs, side, _ = kernel.shape
    _, height, width = features.shape
    matrix = np.column_stack([kernel.reshape(outputs, -1), _weights()[f"{name}_bias"] + bias]).astype(np.float32)
    flat = features.reshape(inputs, -1)
    reach = (width + 1) * (side // 2)
    positions = flat.shape[1] - 2 * reach
    row, item = flat.strides
    windows = np.lib.stride_tricks.as_strided(flat, (inputs, side, side, positions), (row, width * item, item, item))
    out = np.empty((outputs, height * width), np.float32)
    columns = np.ones((matrix.shape[1], _CHUNK), np.float32)  # the last row stays 1, for the bias
    gathered = columns[:-1].reshape(inputs, side, side, _CHUNK)
    for start in range(0, positions, _CHUNK):
        count = min(_CHUNK, positions - start)
        gathered[..., :count] = windows[..., start : start + count]
        target = out[:, reach + start : reach + start + count]
        np.matmul(matrix, columns[:, :count], out=target)
        if rectify:
            np.maximum(target, 0, out=target)
    maps = out.reshape(outputs, height, width)
    maps[:, 0] = maps[:, -1] = maps[:, :, 0] = maps[:, :, -1] = 0
    return maps


def _unshuffle(maps: np.ndarray) -> np.ndarray:
    channels, height, width = maps.shape
    blocks = maps.reshape(channels, height // 2, 2, width // 2, 2)
    return blocks.transpose(0, 2, 4, 1, 3).reshape(4 * channels, height // 2, width // 2)


def _add_shuffled(target: np.ndarray, maps: np.ndarray) -> None:
    for phase in range(4):
        target[:, phase // 2 :: 2, phase % 2 :: 2] += maps[phase::4, 1:-1, 1:-1]
