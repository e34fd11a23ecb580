"""Whatever packets of a frame arrived, to a picture."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from PIL import Image

from ...errors import FormatError
from . import loop, network, transform
from .geometry import Planes, to_image
from .syntax import Header, Macroblocks, read_header, read_macroblocks


class OrbDctDecoder:
    """With `feedback`, what was averaged in becomes the next frame's reference too (thesis, 4.4.1)."""

    def __init__(self, restore: bool = True, feedback: bool = True) -> None:
        self.shown: Planes = []
        self._restore, self._feedback = restore, feedback
        self._reference: Planes = []
        self._size = 0, 0

    def decode(self, datagrams: Iterable[bytes]) -> Image.Image | None:
        """None if none of them is intact. What no description covers stays as it was."""
        runs: list[tuple[Header, Macroblocks]] = []
        for datagram in datagrams:
            with suppress(FormatError):
                header, cursor = read_header(datagram)
                if not runs or header[:7] == runs[0][0][:7]:
                    runs.append((header, read_macroblocks(header, cursor)))
        if not runs:
            return None
        header = runs[0][0]
        geometry = header.geometry
        if geometry[:2] != self._size:
            self._size, self._reference = geometry[:2], geometry.grey()
        known = [np.zeros(plane.shape, bool) for plane in self._reference]
        for description in {each.description for each, _ in runs}:
            self._rebuild(description, [run for run in runs if run[0].description == description], known)
        filled = [
            plane if have.all() else transform.fill_in(plane, have, geometry.descriptions)
            for plane, have in zip(self._reference, known, strict=True)
        ]
        self.shown = [plane.copy() for plane in filled]
        self._reference = filled if self._feedback else self._reference
        if self._restore and geometry.descriptions > 1:
            self.shown[0] = np.where(_whole(known[0]), network.restore(filled[0], header), filled[0])
        return to_image(self.shown, self._size)

    def _rebuild(self, description: int, runs: list[tuple[Header, Macroblocks]], known: Planes) -> None:
        geometry, count = runs[0][0].geometry, runs[0][0].geometry.macroblocks
        whole = Macroblocks(
            np.zeros(count, bool), np.zeros((count, 2), int), np.zeros(count, int), np.zeros((count, 6, 8, 8), np.int32)
        )
        arrived = np.zeros(count, bool)
        for header, run in runs:
            for field, values in zip((*whole, arrived), (*run, True), strict=True):
                field[header.first : header.first + header.length] = values
        predicted = loop.prediction(
            loop.reference_of(self._reference, geometry, description), whole.vectors, whole.intra
        )
        rebuilt, phase = loop.rebuild(whole, predicted, geometry, runs[0][0].scaled), geometry.phase(description)
        for plane, have, values, side in zip(self._reference, known, rebuilt, (16, 8, 8), strict=True):
            plane[phase], have[phase] = values, arrived.reshape(geometry.grid).repeat(side, 0).repeat(side, 1)


def _whole(known: np.ndarray) -> np.ndarray:
    """Where every description came."""
    return (known[::2, ::2] & known[1::2, ::2] & known[::2, 1::2] & known[1::2, 1::2]).repeat(2, 0).repeat(2, 1)
