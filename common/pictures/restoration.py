"""A small network that removes part of JPEG 2000's coding error (training/train.py makes it)."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from importlib.resources import files
from itertools import pairwise, product

import numpy as np
from PIL import Image
from threadpoolctl import ThreadpoolController

from ..system.process import per_process

_TILE, _HALO = 256, 8
_THREADS = min(os.cpu_count() or 1, 8)
_CHUNK = 1024  # positions for each matrix product: their neighbourhoods stay in cache
_MIN_SIDE = 32
# Below the first level the error is mostly rounding; above the last lies nothing it was trained on.
_FADE_LEVELS, _FADE_STRENGTHS = (1.0, 2.0, 7.5, 9.5), (0.0, 1.0, 1.0, 0.0)

_Layer = tuple[np.ndarray, int]  # a matrix from (kernel row, input) to (kernel column, output); the kernel's side

_one_at_a_time = per_process(threading.Lock)  # the limit on BLAS threads is for the whole process


class OutOfTime(Exception):
    """The deadline came, or the caller gave up, before the picture was restored."""


def restore(
    image: Image.Image, level: float, deadline: float = float("inf"), abandoned: threading.Event | None = None
) -> Image.Image:
    """`level` is log2 of the quantiser step; `deadline` is a time.time()."""
    strength = float(np.interp(level, _FADE_LEVELS, _FADE_STRENGTHS))
    if not strength or image.mode not in ("L", "LA", "RGB", "RGBA") or min(image.size) < _MIN_SIDE:
        return image
    restored = Image.new(image.mode, image.size)

    def restore_tile(columns: tuple[int, int], rows: tuple[int, int]) -> None:
        if time.time() > deadline or (abandoned and abandoned.is_set()):
            raise OutOfTime
        (left, right), (top, bottom) = columns, rows
        x, y = max(0, left - _HALO), max(0, top - _HALO)
        box = x, y, min(image.width, right + _HALO), min(image.height, bottom + _HALO)
        pixels = np.atleast_3d(np.array(image.crop(box)))
        _correct(pixels.transpose(2, 0, 1)[: 3 if image.mode.startswith("RGB") else 1], level, strength)
        inner = pixels[top - y : bottom - y, left - x : right - x]
        restored.paste(Image.frombytes(image.mode, (right - left, bottom - top), inner.tobytes()), (left, top))

    # BLAS's own threads spin between small products, which is 20 times slower on a busy machine.
    with _one_at_a_time(), _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(_THREADS) as pool:
        tiles = product(_spans(image.width), _spans(image.height))
        list(pool.map(lambda tile: restore_tile(*tile), tiles))
    return restored


def _spans(length: int) -> list[tuple[int, int]]:
    """Even, and starting at multiples of 4, which keeps tiles in phase with the wavelet."""
    count = -(-length // _TILE)
    return list(pairwise([*(length * at // count // 4 * 4 for at in range(count)), length]))


def _correct(planes: np.ndarray, level: float, strength: float) -> None:
    correction = _correction(planes, level)
    correction *= strength * 2**level
    correction += planes
    planes[...] = np.rint(correction, out=correction).clip(0, 255, out=correction)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _weights(colours: int) -> dict[str, np.ndarray]:
    name = "grey.npz" if colours == 1 else "colour.npz"
    with files(__package__).joinpath("weights", name).open("rb") as file, np.load(file) as stored:
        return {name: stored[name] for name in stored.files}


def _layer(weights: dict[str, np.ndarray], name: str, extra_bias: np.ndarray | float = 0) -> _Layer:
    outputs, inputs, side, _ = weights[name].shape
    matrix = np.zeros((side * outputs, side * inputs + 1), np.float32)
    matrix[:, :-1] = weights[name].transpose(3, 0, 2, 1).reshape(side * outputs, -1)
    matrix[:outputs, -1] = weights[f"{name}_bias"] + extra_bias
    return matrix, side


def _correction(planes: np.ndarray, level: float) -> np.ndarray:
    """In quantiser steps. Feature maps carry a border of one position, for the 3×3 kernels."""
    colours, height, width = planes.shape
    layer = partial(_layer, _weights(colours))
    padded = np.pad(planes, ((0, 0), (0, -height % 4), (0, -width % 4)), "edge")
    scaled = np.pad(_unshuffle(padded), ((0, 0), (1, 1), (1, 1)), "edge").astype(np.float32)
    scaled -= 128
    scaled /= 2**level
    fine = _convolve(layer("head", _weights(colours)["level_bias"] * (level - 4)), scaled, True)
    fine = _convolve(layer("before"), fine, True)
    coarse = _convolve(layer("down"), np.pad(_unshuffle(fine[:, 1:-1, 1:-1]), ((0, 0), (1, 1), (1, 1))))
    for first, second in (("deep0", "deep1"), ("deep2", "deep3")):
        coarse += _convolve(layer(second), _convolve(layer(first), coarse, True))
    _add_shuffled(fine[:, 1:-1, 1:-1], _convolve(layer("up"), coarse))
    out = np.zeros(padded.shape, np.float32)
    _add_shuffled(out, _convolve(layer("tail"), _convolve(layer("after"), fine, True)))
    return out[:, :height, :width]


def _convolve(layer: _Layer, features: np.ndarray, rectify: bool = False) -> np.ndarray:
    """Rows are gathered before the matrix product and columns summed after it, which keeps both small."""
    matrix, side = layer
    inputs, height, width = features.shape
    flat, outputs, reach = features.reshape(inputs, -1), len(matrix) // side, side // 2
    out = np.empty((outputs, height * width), np.float32)
    rows = np.ones((side * inputs + 1, _CHUNK + side - 1), np.float32)  # the last stays 1, for the bias
    products = np.empty((side, outputs, _CHUNK + side - 1), np.float32)
    end = height * width - width - 1
    for start in range(width + 1, end, _CHUNK):
        count = min(_CHUNK, end - start)
        span = count + side - 1
        for row in range(side):
            first = start + (row - reach) * width - reach
            rows[row * inputs : (row + 1) * inputs, :span] = flat[:, first : first + span]
        np.matmul(matrix, rows, out=products.reshape(len(matrix), -1))
        total = products[0].ravel()
        for column in range(1, side):  # as flat arrays, which add faster; the overlap is never read
            total[:-column] += products[column].ravel()[column:]
        if rectify:
            np.maximum(total, 0, out=total)
        out[:, start : start + count] = products[0, :, :count]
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
