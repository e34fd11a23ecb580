"""A small network that removes part of JPEG 2000's coding error (training/train.py makes it)."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from itertools import pairwise, product

import numpy as np
from PIL import Image
from threadpoolctl import ThreadpoolController

_TILE, _HALO = 384, 16
_THREADS = min(os.cpu_count() or 1, 8)
_CHUNK = 1024  # positions for each matrix product: their neighbourhoods stay in cache
_MIN_SIDE = 32
# Below the first level the error is mostly rounding; above the last lies nothing it was trained on.
_FADE_LEVELS, _FADE_STRENGTHS = (1.0, 2.0, 7.5, 9.5), (0.0, 1.0, 1.0, 0.0)

_one_at_a_time = threading.Lock()  # the limit on BLAS threads is for the whole process


class OutOfTime(Exception):
    """The deadline came before the picture was restored."""


def restore(image: Image.Image, level: float, deadline: float = float("inf")) -> Image.Image:
    """`level` is log2 of the quantiser step; `deadline` is a time.time()."""
    strength = float(np.interp(level, _FADE_LEVELS, _FADE_STRENGTHS))
    if not strength or image.mode not in ("L", "LA", "RGB", "RGBA") or min(image.size) < _MIN_SIDE:
        return image
    restored = Image.new(image.mode, image.size)

    def restore_tile(columns: tuple[int, int], rows: tuple[int, int]) -> None:
        if time.time() > deadline:
            raise OutOfTime
        (left, right), (top, bottom) = columns, rows
        x, y = max(0, left - _HALO), max(0, top - _HALO)
        box = x, y, min(image.width, right + _HALO), min(image.height, bottom + _HALO)
        pixels = np.atleast_3d(np.array(image.crop(box)))
        _correct(pixels.transpose(2, 0, 1)[: 3 if image.mode.startswith("RGB") else 1], level, strength)
        inner = pixels[top - y : bottom - y, left - x : right - x]
        restored.paste(Image.frombytes(image.mode, (right - left, bottom - top), inner.tobytes()), (left, top))

    # BLAS's own threads spin between small products, which is 20 times slower on a busy machine.
    with _one_at_a_time, _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(_THREADS) as pool:
        tiles = product(_spans(image.width), _spans(image.height))
        list(pool.map(lambda tile: restore_tile(*tile), tiles))
    return restored


def _spans(length: int) -> list[tuple[int, int]]:
    """Even, and starting at multiples of 4, which keeps tiles in phase with the wavelet."""
    count = -(-length // _TILE)
    return list(pairwise([*(length * at // count // 4 * 4 for at in range(count)), length]))


def _correct(planes: np.ndarray, level: float, strength: float) -> None:
    correction = _correction(np.broadcast_to(planes, (3, *planes.shape[1:])), level)
    if len(planes) == 1:
        correction = correction.mean(axis=0, keepdims=True)
    correction *= strength * 2**level
    correction += planes
    planes[...] = correction.round(out=correction).clip(0, 255, out=correction)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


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
