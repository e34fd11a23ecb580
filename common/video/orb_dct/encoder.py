"""Frames to packets. Each description is predicted from its own pixels of the last frame."""

import os
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from PIL import Image

from ...errors import UsageError
from ...spec import Spec
from . import loop, quantiser, transform
from .geometry import Geometry, Planes, tiles, to_blocks, to_planes
from .quantiser import FACTORS
from .syntax import HEADER_BYTES, Header, Macroblocks, write_packet

REFRESH_FRAMES = 30  # each macroblock is coded without prediction this often, so damage and latecomers heal
_LEAST_ROOM = 120
_INTRA_MARGIN = 500  # H.263's test model prefers prediction by this much absolute difference
_BITS_AN_INTRA, _BITS_A_VECTOR, _SECTION_BYTES = 45, 10, 14
_MOST_OF_A_PACKET, _FILL = 0.45, 0.93
_FIRST_FRAME_BUDGETS, _DEBT_FRAMES, _CALIBRATION_SPEED = 4, 8, 0.3


class _Analysis(NamedTuple):
    """Of all descriptions, one after another."""

    intra: np.ndarray
    vectors: np.ndarray
    predicted: np.ndarray
    coefficients: np.ndarray


class OrbDctEncoder:
    def __init__(self, spec: Spec, datagram_bytes: int, stream: int | None = None) -> None:
        options = spec.scheme_options()
        self._alone, self._scaled = {"plain": 0.0, "orb": 1.0}.get(options["transform"]), options["matrix"] == "scaled"
        self._allocate = quantiser.at_one_slope if options["allocation"] == "slope" else quantiser.at_one_factor
        self._factor = options["factor"] and int(np.searchsorted(FACTORS, options["factor"])) + 1
        self._datagram_bytes, self._room = datagram_bytes, datagram_bytes - HEADER_BYTES - _SECTION_BYTES
        if self._room < _LEAST_ROOM:
            raise UsageError("these packets are too small for video: use 256 bytes or more")
        self._stream = int.from_bytes(os.urandom(4)) if stream is None else stream
        self._planes: Planes = []
        self._size, self._number = (0, 0), -1
        self._debt, self._calibration = 0.0, 1.0  # bytes spent beyond the budgets; true bits over estimated ones

    def encode(
        self, image: Image.Image, budget: int, descriptions: int, milliseconds: int, loss: float = 0.0
    ) -> list[bytes]:
        """The packets of one stretch of the frame follow each other, so a burst shorter than that spares one.

        `loss` is the chance that a packet is lost when the one before it arrives.
        """
        alone = transform.share_alone(loss) if self._alone is None else self._alone
        geometry, is_first = Geometry(*image.size, descriptions), image.size != self._size
        self._size, self._number = image.size, self._number + 1
        if is_first:
            self._planes = geometry.grey()
        analysis = self._analyse(to_planes(image), geometry, is_first, alone)
        target = budget * _FIRST_FRAME_BUDGETS if is_first else budget - self._debt / _DEBT_FRAMES
        factors, bits = self._choose_factors(analysis, geometry, target)
        levels = quantiser.quantise(
            analysis.coefficients, FACTORS[factors], analysis.intra, quantiser.matrix(self._scaled)
        )
        whole, count = Macroblocks(analysis.intra, analysis.vectors, factors, levels), geometry.macroblocks
        parts = [whole.run(number * count, count) for number in range(descriptions)]
        for number, (part, predicted) in enumerate(zip(parts, np.split(analysis.predicted, descriptions), strict=True)):
            for plane, rebuilt in zip(self._planes, loop.rebuild(part, predicted, geometry, self._scaled), strict=True):
                plane[geometry.phase(number)] = rebuilt
        coded = factors[levels.reshape(len(levels), -1)[:, 1:].any(axis=1)]
        usual = int(np.median(coded)) if len(coded) else len(FACTORS) - 2
        header = Header(
            self._stream, self._number, milliseconds, geometry, alone > 0.5, self._scaled, usual, 0, 0, 0, 0
        )
        packets = self._packets(header, parts, bits.reshape(descriptions, -1))
        self._account(sum(map(len, packets)), len(packets), bits.sum(), budget)
        return packets

    def _analyse(self, source: Planes, geometry: Geometry, is_first: bool, alone: float) -> _Analysis:
        found, count = [], geometry.macroblocks
        for number in range(geometry.descriptions):
            planes = [transform.description_of(plane, geometry, number, alone) for plane in source]
            reference, luma = loop.reference_of(self._planes, geometry, number), tiles(planes[0], 16)
            vectors, difference = reference.search(luma)
            spread = np.abs(luma - luma.mean(axis=(1, 2), keepdims=True)).sum(axis=(1, 2))
            is_due = np.arange(count) * REFRESH_FRAMES // count == self._number % REFRESH_FRAMES
            intra = is_first | is_due | (spread < difference - _INTRA_MARGIN)
            vectors[intra] = 0
            predicted = loop.prediction(reference, vectors, intra)
            found.append((intra, vectors, predicted, transform.forward(to_blocks(planes) - predicted)))
        return _Analysis(*map(np.concatenate, zip(*found, strict=True)))

    def _choose_factors(self, analysis: _Analysis, geometry: Geometry, target: float) -> tuple[np.ndarray, np.ndarray]:
        """And the bits that each macroblock should then take."""
        weights = transform.error_weights(geometry.descriptions)
        rated = quantiser.curves(analysis.coefficients, analysis.intra, quantiser.matrix(self._scaled), weights)
        fixed = _BITS_AN_INTRA * analysis.intra + _BITS_A_VECTOR * analysis.vectors.any(axis=1) + 0.5
        allowed = rated.bits <= 8 * _MOST_OF_A_PACKET * self._room
        if self._factor:
            factors = np.maximum(self._factor - 1, allowed.argmax(axis=0))
        else:
            packets = geometry.descriptions * np.ceil(max(target, 1) / geometry.descriptions / self._datagram_bytes)
            bits = 8 * (target - packets * (HEADER_BYTES + _SECTION_BYTES)) / self._calibration - fixed.sum()
            allowed[-1] &= ~(analysis.intra & allowed[-2])  # a flat block would stay until its next refresh
            factors = self._allocate(rated, bits, allowed)
        return factors, fixed + rated.bits[factors, np.arange(len(factors))]

    def _packets(self, header: Header, parts: list[Macroblocks], bits: np.ndarray) -> list[bytes]:
        count = int(np.ceil(self._calibration * bits.sum(axis=1).max() / 8 / (_FILL * self._room)))
        reached = bits.max(axis=0).cumsum()
        edges = sorted({0, *np.searchsorted(reached, reached[-1] * np.arange(1, count) / count).tolist(), len(reached)})
        runs = [run for first, end in pairwise(edges) for run in self._fitted(header, parts, first, end)]
        header = header._replace(packets=len(runs) * len(parts))
        return [packet for first, count in runs for packet in _run_packets(header, parts, first, count)]

    def _fitted(self, header: Header, parts: list[Macroblocks], first: int, end: int) -> Iterator[tuple[int, int]]:
        longest = max(map(len, _run_packets(header._replace(packets=1 << 13), parts, first, end - first)))
        if longest <= self._datagram_bytes:
            yield first, end - first
        elif end - first == 1:
            raise UsageError("these packets are too small for this video: use larger ones")
        else:
            yield from self._fitted(header, parts, first, (first + end) // 2)
            yield from self._fitted(header, parts, (first + end) // 2, end)

    def _account(self, spent: int, packets: int, estimated_bits: float, budget: int) -> None:
        self._debt = min(max(self._debt + spent - budget, -budget), 2 * _DEBT_FRAMES * budget)
        ratio = 8 * (spent - packets * (HEADER_BYTES + _SECTION_BYTES)) / estimated_bits
        self._calibration += _CALIBRATION_SPEED * (min(max(ratio, 0.5), 2.0) - self._calibration)


def _run_packets(header: Header, parts: list[Macroblocks], first: int, count: int) -> list[bytes]:
    return [
        write_packet(header._replace(description=number, first=first, length=count), part.run(first, count))
        for number, part in enumerate(parts)
    ]
