"""Su and Wah's optimised reconstruction-based transform, as a filter ahead of the ordinary one.

A receiver with one description y fills in the other by averaging: U y. The best y solves the
tridiagonal normal equations (UᵀU) y = Uᵀ x. With mirrored borders these are diagonal in the
Fourier basis, where both descriptions together are x filtered by

    T(ω) = (1 + cos ω + μ) / (3/2 + cos 2ω / 2 + μ),    μ = 0.

T(π) = 0, so the joint transform has no inverse. It is regularised twice. A ridge μ > 0 pulls y
toward the plain samples, which keeps T(π) above zero. And the inverse is not 1/T but the
least-squares filter from the decoded descriptions to the picture, which the sender measures.
"""

from collections.abc import Callable

import numpy as np

from .interleaving import COLUMNS, ROWS, between, join, split, weave

RIDGES = (0.15, 1.5)
KNOTS = 8  # of the inverse's response, evenly spaced after the one at zero frequency, which is 1
_GAIN_SCALE = 32
_TOLERATED_LOSS_DB = 0.3

Coder = Callable[[np.ndarray], np.ndarray]  # a description, through the codec and back


def prefilter(planes: np.ndarray, descriptions: int, ridge: float) -> np.ndarray:
    for axis in _axes(descriptions):
        planes = _filter(planes, axis, _response(planes.shape[axis], ridge))
    return planes


def choose_ridge(sample: np.ndarray, coder: Coder) -> float:
    """The small one, unless on this sample it costs too much when nothing is lost, as with fine stripes."""

    def error(planes: np.ndarray) -> float:
        return float(np.square(planes - sample).mean()) + 1e-6

    plain = error(join([coder(part) for part in split(sample, 2)]))
    parts = [coder(part) for part in split(prefilter(sample, 2, RIDGES[0]), 2)]
    orb = error(reconstruct(parts, _everywhere(parts), fit_inverse(parts, sample, RIDGES[0])))
    return RIDGES[bool(10 * np.log10(orb / plain) > _TOLERATED_LOSS_DB)]


def fit_inverse(parts: list[np.ndarray], original: np.ndarray, ridge: float) -> bytes:
    """The inverse's gains, those for rows first if there are four descriptions."""
    decoded, gains = join(parts)[:1], b""
    for axis in reversed(_axes(len(parts))):
        wanted = prefilter(original[:1], 2, ridge) if axis == ROWS else original[:1]
        source, target = _spectrum(decoded, axis), _spectrum(wanted, axis)
        power, cross = ((source * other).sum(axis=(0, 1), dtype=float) for other in (source, target))
        basis = np.array([_gain_curve(len(power), knot) for knot in np.eye(KNOTS + 1)[1:]])
        # Solved for the departure from 1, so that a frequency with no energy is left alone.
        normal = (basis * power) @ basis.T
        departure = np.linalg.solve(normal + np.eye(KNOTS) * (1 + 1e-9 * normal.max()), basis @ (cross - power))
        own = ((1 + departure) * _GAIN_SCALE).round().clip(0, 255).astype(np.uint8).tobytes()
        decoded, gains = _unfilter(decoded, axis, own) if axis == ROWS else decoded, gains + own
    return gains


def reconstruct(parts: list[np.ndarray], present: list[np.ndarray], gains: bytes) -> np.ndarray:
    """The picture from its descriptions and masks of where each arrived. No `gains`: no prefilter was used."""
    alike = np.ones_like(present[0])
    if len(parts) == 4:
        pairs = [(present[d], present[d + 1]) for d in (0, 2)]
        parts = [
            _pair(parts[2 * n], parts[2 * n + 1], even, odd, (even & odd).repeat(2, ROWS), ROWS, gains[:KNOTS])
            for n, (even, odd) in enumerate(pairs)
        ]
        alike = ((present[0] == present[2]) & (present[1] == present[3])).repeat(2, ROWS)
        present = [(even | odd).repeat(2, ROWS) for even, odd in pairs]
    # Halves that were rebuilt in different ways differ at the very frequency that the inverse amplifies.
    whole = (present[0] & present[1] & alike).repeat(2, COLUMNS)
    return _pair(parts[0], parts[1], present[0], present[1], whole, COLUMNS, gains[-KNOTS:])


def _pair(
    even: np.ndarray,
    odd: np.ndarray,
    has_even: np.ndarray,
    has_odd: np.ndarray,
    whole: np.ndarray,
    axis: int,
    gains: bytes,
) -> np.ndarray:
    # Twice, so that at a segment's edge an average does not reach into what is lost beside it.
    for _ in range(2 if (has_even != has_odd).any() else 0):
        even, odd = (
            np.where(has_even | ~has_odd, even, between(odd, 1, axis)),
            np.where(has_odd | ~has_even, odd, between(even, 0, axis)),
        )
    woven = weave(even, odd, axis)
    return np.where(whole, _unfilter(woven, axis, gains), woven) if gains and whole.any() else woven


def _axes(descriptions: int) -> tuple[int, ...]:
    return (COLUMNS, ROWS)[: descriptions // 2]


def _everywhere(parts: list[np.ndarray]) -> list[np.ndarray]:
    return [np.ones(part.shape[1:], bool) for part in parts]


def _response(length: int, ridge: float) -> np.ndarray:
    omega = np.linspace(0, np.pi, length)
    return (1 + np.cos(omega) + ridge) / (1.5 + 0.5 * np.cos(2 * omega) + ridge)


def _gain_curve(length: int, knots: np.ndarray) -> np.ndarray:
    return np.interp(np.linspace(0, KNOTS, length), np.arange(KNOTS + 1), knots)


def _unfilter(planes: np.ndarray, axis: int, gains: bytes) -> np.ndarray:
    knots = np.append(1, np.frombuffer(gains, np.uint8) / _GAIN_SCALE)
    return _filter(planes, axis, _gain_curve(planes.shape[axis], knots))


def _spectrum(planes: np.ndarray, axis: int) -> np.ndarray:
    """Of the mirrored rows, which is real."""
    rows = np.moveaxis(planes, axis, -1)
    return np.fft.rfft(np.concatenate([rows, rows[..., -2:0:-1]], axis=-1)).real


def _filter(planes: np.ndarray, axis: int, response: np.ndarray) -> np.ndarray:
    length = planes.shape[axis]
    spectrum = _spectrum(planes, axis) * response.astype(np.float32)
    return np.moveaxis(np.fft.irfft(spectrum, 2 * length - 2)[..., :length], -1, axis)
