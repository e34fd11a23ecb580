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
from .picture import Noise

_TILE, _HALO = 256, 16
_PHASE = 8  # the network's coarsest positions are this many pixels apart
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
    image: Image.Image, noise: Noise, deadline: float = float("inf"), abandoned: threading.Event | None = None
) -> Image.Image:
    """`deadline` is a time.time()."""
    strength = float(np.interp(noise.level, _FADE_LEVELS, _FADE_STRENGTHS))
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
        planes = pixels.transpose(2, 0, 1)[: 3 if image.mode.startswith("RGB") else 1]
        _correct(planes, noise.level, None if noise.masking is None else _under(box, noise.masking, image), strength)
        inner = pixels[top - y : bottom - y, left - x : right - x]
        restored.paste(Image.frombytes(image.mode, (right - left, bottom - top), inner.tobytes()), (left, top))

    # BLAS's own threads spin between small products, which is 20 times slower on a busy machine.
    with _one_at_a_time(), _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(_THREADS) as pool:
        tiles = product(_spans(image.width), _spans(image.height))
        list(pool.map(lambda tile: restore_tile(*tile), tiles))
    return restored


def _spans(length: int) -> list[tuple[int, int]]:
    """Even, and starting at multiples of 8, which keeps tiles in phase with the wavelet."""
    count = -(-length // _TILE)
    return list(pairwise([*(length * at // count // _PHASE * _PHASE for at in range(count)), length]))


def _under(box: tuple[int, int, int, int], masking: np.ndarray, image: Image.Image) -> np.ndarray:
    """The masking map for that tile, at the size of the network's first layer."""
    (rows, columns), (left, top, right, bottom) = masking.shape, box
    size = tuple(-(-side // _PHASE) * _PHASE // 2 for side in (right - left, bottom - top))
    cells = tuple(np.multiply(box, (columns, rows) * 2) / (image.size * 2))
    return np.pad(np.asarray(Image.fromarray(masking).resize((size[0], size[1]), Image.Resampling.BICUBIC, cells)), 1)


def _correct(planes: np.ndarray, level: float, masking: np.ndarray | None, strength: float) -> None:
    correction = _correction(planes, level, masking)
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


@cache
def _layer(colours: int, is_weighted: bool, name: str) -> _Layer:
    """Weighted pictures have their own biases, and their own first and last layers."""
    kernel = _weights(colours)[name][-is_weighted]
    outputs, inputs, side, _ = kernel.shape
    matrix = np.zeros((side * outputs, side * inputs + 1), np.float32)
    matrix[:, :-1] = kernel.transpose(3, 0, 2, 1).reshape(side * outputs, -1)
    matrix[:outputs, -1] = _weights(colours)[f"{name}_bias"][-is_weighted]
    return matrix, side


def _correction(planes: np.ndarray, level: float, masking: np.ndarray | None) -> np.ndarray:
    """In quantiser steps. Feature maps carry a border of one position, for the 3×3 kernels."""
    (colours, height, width), is_weighted = planes.shape, masking is not None
    layer, weights = partial(_layer, colours, is_weighted), _weights(colours)

    def block(first: str, second: str, features: np.ndarray) -> np.ndarray:
        features += _convolve(layer(second), _convolve(layer(first), features, True))
        return features

    def halved(name: str, features: np.ndarray) -> np.ndarray:
        return _convolve(layer(name), np.pad(_unshuffle(features[:, 1:-1, 1:-1]), ((0, 0), (1, 1), (1, 1))))

    padded = np.pad(planes, ((0, 0), (0, -height % _PHASE), (0, -width % _PHASE)), "edge")
    scaled = np.pad(_unshuffle(padded), ((0, 0), (1, 1), (1, 1)), "edge").astype(np.float32)
    scaled -= 128
    scaled /= 2**level
    fine = _convolve(layer("head"), scaled)
    fine[:, 1:-1, 1:-1] += (weights["level_bias"][-is_weighted] * (level - 4))[:, None, None]
    if masking is not None:
        fine += weights["masking_bias"][:, None, None] * masking
    fine = _convolve(layer("before"), np.maximum(fine, 0, out=fine), True)
    middle = block("deep0", "deep1", halved("down", fine))
    _add_shuffled(middle[:, 1:-1, 1:-1], _convolve(layer("raise"), block("wide0", "wide1", halved("lower", middle))))
    _add_shuffled(fine[:, 1:-1, 1:-1], _convolve(layer("up"), block("deep2", "deep3", middle)))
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
