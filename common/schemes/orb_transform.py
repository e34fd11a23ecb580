"""Su and Wah's optimised reconstruction-based transform, as a filter ahead of the ordinary one.

A receiver with one description y fills in the other by averaging: U y. The best y solves the
tridiagonal normal equations (UᵀU) y = Uᵀ x. With mirrored borders these are diagonal in the
Fourier basis, where both descriptions together are x filtered by

    T(ω) = (1 + cos ω) / (3/2 + cos 2ω / 2).

T(π) = 0, so the joint transform has no inverse: it is regularised by Tikhonov's method.
"""

from collections.abc import Callable

import numpy as np

from stillwire.common.schemes.interleaving import COLUMNS, ROWS, between, weave

DAMPINGS = (1e-4, 0.003, 0.02, 0.08, 0.3)


def prefilter(planes: np.ndarray, descriptions: int) -> np.ndarray:
    for axis in (COLUMNS, ROWS)[: descriptions // 2]:
        planes = _filter(planes, axis, _response)
    return planes


def reconstruct(parts: list[np.ndarray], present: list[np.ndarray], damping: float | None) -> np.ndarray:
    """The picture from its descriptions and masks of where each arrived. No `damping`: no prefilter was used."""
    if len(parts) == 4:
        pairs = [_pair(parts[d], parts[d + 1], present[d], present[d + 1], ROWS, damping) for d in (0, 2)]
        parts, present = [picture for picture, _ in pairs], [mask for _, mask in pairs]
    return _pair(parts[0], parts[1], present[0], present[1], COLUMNS, damping)[0]


def _pair(
    even: np.ndarray,
    odd: np.ndarray,
    has_even: np.ndarray,
    has_odd: np.ndarray,
    axis: int,
    damping: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    # Twice, so that at a segment's edge an average does not reach into what is lost beside it.
    for _ in range(1 if has_even.min() == has_even.max() and has_odd.min() == has_odd.max() else 2):
        even, odd = (
            np.where(has_even | ~has_odd, even, between(odd, 1, axis)),
            np.where(has_odd | ~has_even, odd, between(even, 0, axis)),
        )
    woven = weave(even, odd, axis)
    both = (has_even & has_odd).repeat(2, axis)
    if damping is not None and both.any():
        woven = np.where(both, _filter(woven, axis, lambda omega: _inverse(omega, damping)), woven)
    return woven, (has_even | has_odd).repeat(2, axis)


def _response(omega: np.ndarray) -> np.ndarray:
    return (1 + np.cos(omega)) / (1.5 + 0.5 * np.cos(2 * omega))


def _inverse(omega: np.ndarray, damping: float) -> np.ndarray:
    """The penalty grows with frequency, so smooth areas keep their level."""
    response = _response(omega)
    return response / (response**2 + damping * np.sin(omega / 2) ** 8)


def _filter(planes: np.ndarray, axis: int, response: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    rows = np.moveaxis(planes, axis, -1)
    length = rows.shape[-1]
    mirrored = np.concatenate([rows, rows[..., -2:0:-1]], axis=-1)
    spectrum = np.fft.rfft(mirrored) * response(np.linspace(0, np.pi, length)).astype(np.float32)
    return np.moveaxis(np.fft.irfft(spectrum, mirrored.shape[-1])[..., :length], -1, axis)
