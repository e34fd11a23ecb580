"""Moving a reference by a little, for a mast that sways."""

import numpy as np
from PIL import Image

from .recipe import MOST_SHIFT, SHIFT_UNIT

# Lanczos's filter in 256ths, for 0 to 4 eighths of a pixel. The rest are their mirror images.
_TAPS = (
    (0, 0, 256, 0, 0, 0),
    (5, -22, 249, 31, -8, 1),
    (8, -34, 228, 69, -17, 2),
    (8, -38, 197, 113, -28, 4),
    (6, -35, 157, 157, -35, 6),
)
_ROUGH_SIDE, _LEAST_PEAK = 200, 0.03
_MOST_POINTS, _SAMPLED, _ROUNDS, _LEAST_GAIN, _LEAST_MOVE = 1000, 20_000, 4, 0.96, 0.12


def shifted(plane: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Each sample is taken from so much further down and across. The edges are continued."""
    for axis, (whole, phase) in enumerate(divmod(int(each), SHIFT_UNIT) for each in shift):
        if whole or phase:
            count = plane.shape[axis]
            wide = plane.take(np.arange(whole - 2, whole + count + 3), axis, mode="clip")
            taps = _TAPS[phase] if phase < len(_TAPS) else _TAPS[SHIFT_UNIT - phase][::-1]
            plane = np.zeros_like(plane)
            for at, tap in enumerate(taps):
                if tap:
                    plane += (wide[:, at : at + count] if axis else wide[at : at + count]) * np.float32(tap / 256)
    return plane


class ShiftFinder:
    """Phase correlation finds it roughly, and least squares at the picture's strongest edges finely."""

    def __init__(self, pixels: np.ndarray) -> None:
        self._factor = -(-max(pixels.shape) // _ROUGH_SIDE)
        self._spectrum = self._spectrum_of(pixels)
        rng = np.random.default_rng(0)
        y, x = (rng.integers(1, side - 1, _SAMPLED) for side in pixels.shape)
        slopes = np.stack([pixels[y + 1, x] - 1.0 * pixels[y - 1, x], pixels[y, x + 1] - 1.0 * pixels[y, x - 1]], 1) / 2
        best = np.argpartition(np.abs(slopes).sum(axis=1), -_MOST_POINTS)[-_MOST_POINTS:]
        self._points = y, x = y[best], x[best]
        self._terms = np.column_stack([slopes[best], pixels[y, x], np.ones(len(y))])

    def find(self, pixels: np.ndarray) -> np.ndarray:
        shift = self._rough(pixels)
        for _ in range(_ROUNDS):
            step, error = self._fit(pixels, shift)
            shift = shift + step
            if np.abs(step).max() < _LEAST_MOVE:
                break
        is_worth_it = np.abs(shift).max() > _LEAST_MOVE and error < _LEAST_GAIN * self._fit(pixels, np.zeros(2))[1]
        return np.rint(SHIFT_UNIT * shift * is_worth_it).clip(-MOST_SHIFT, MOST_SHIFT).astype(int)

    def _spectrum_of(self, pixels: np.ndarray) -> np.ndarray:
        small = np.asarray(Image.fromarray(pixels).reduce(self._factor), np.float32)
        return np.fft.rfft2((small - small.mean()) * np.outer(*map(np.hanning, small.shape)))

    def _rough(self, pixels: np.ndarray) -> np.ndarray:
        cross = self._spectrum_of(pixels) * self._spectrum.conj()
        shape = [-(-side // self._factor) for side in pixels.shape]
        surface = np.fft.irfft2(cross / (np.abs(cross) + 1e-6), shape)
        peak = np.array(np.unravel_index(surface.argmax(), shape))
        if surface.max() < _LEAST_PEAK:
            return np.zeros(2)
        near = surface[np.ix_(*((at + np.arange(-1, 2)) % side for at, side in zip(peak, shape, strict=True)))].clip(0)
        centre = np.array([near.sum(axis=1) @ (-1, 0, 1), near.sum(axis=0) @ (-1, 0, 1)]) / near.sum()
        return self._factor * ((peak + np.floor_divide(shape, 2)) % shape - np.floor_divide(shape, 2) + centre)

    def _fit(self, pixels: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, float]:
        """How much further to go, and the typical error as it is, with the light allowed for."""
        (y, down), (x, across) = (
            np.divmod((each + by).clip(0, side - 1.001), 1)
            for each, by, side in zip(self._points, shift, pixels.shape, strict=True)
        )
        y, x = y.astype(int), x.astype(int)
        upper, lower = ((1 - across) * pixels[row, x] + across * pixels[row, x + 1] for row in (y, y + 1))
        found, weights = (1 - down) * upper + down * lower, np.ones(len(y))
        for _ in range(2):  # the second time without what has moved by itself
            terms = self._terms * weights[:, None]
            fit = np.linalg.solve(terms.T @ self._terms + 1e-3 * np.eye(4), terms.T @ found)
            errors = np.abs(found - self._terms @ fit)
            weights = 1 / (1 + np.square(errors / (2 * np.median(errors) + 1)))
        gain = max(fit[2], 0.1)
        return -fit[:2] / gain, float(np.abs(found - self._terms[:, 2:] @ fit[2:]).mean() / gain)
