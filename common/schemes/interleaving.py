"""Descriptions made of every other column, and for four of them every other row as well.

With four, description d holds column parity d // 2 and row parity d % 2.
"""

import numpy as np

COLUMNS, ROWS = -1, -2


def padded(planes: np.ndarray, descriptions: int) -> np.ndarray:
    """So that all descriptions have the same size."""
    _, height, width = planes.shape
    return np.pad(planes, ((0, 0), (0, height % 2 if descriptions == 4 else 0), (0, width % 2)), "edge")


def description_size(width: int, height: int, descriptions: int) -> tuple[int, int]:
    return -(-width // 2), -(-height // 2) if descriptions == 4 else height


def split(planes: np.ndarray, descriptions: int) -> list[np.ndarray]:
    halves = [planes[..., parity::2] for parity in (0, 1)]
    return halves if descriptions == 2 else [half[..., parity::2, :] for half in halves for parity in (0, 1)]


def weave(even: np.ndarray, odd: np.ndarray, axis: int) -> np.ndarray:
    shape = list(even.shape)
    shape[axis] *= 2
    return np.stack([even, odd], axis=axis).reshape(shape)


def join(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 4:
        parts = [weave(parts[0], parts[1], ROWS), weave(parts[2], parts[3], ROWS)]
    return weave(parts[0], parts[1], COLUMNS)


def between(samples: np.ndarray, parity: int, axis: int) -> np.ndarray:
    """The other description, each sample the mean of its two neighbours in this one of `parity`."""
    length = samples.shape[axis]
    neighbour = (np.arange(length) + (-1 if parity else 1)).clip(0, length - 1)
    return (samples + samples.take(neighbour, axis)) / 2
