"""What a fetch returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image

from ...common.pictures import image_out
from ...common.pictures.picture import Rendered


@dataclass(frozen=True)
class Stats:
    """Times are in seconds from the start of the fetch, and None for what never happened."""

    mode: str
    packet_size: int
    packets_sent: int
    packets_received: int
    packets_lost: int
    packets_duplicate: int
    junk_datagrams: int
    bytes_received: int
    picture_bytes: int
    first_picture_s: float | None
    last_packet_s: float | None
    complete_s: float | None
    bytes_reused: int = 0


@dataclass(frozen=True)
class Result:
    name: str
    stats: Stats
    notes: tuple[str, ...]  # what was dropped from the original, and why a picture is partial
    _rendered: Rendered = field(repr=False)
    _logged: tuple[str, ...] = field(default=(), repr=False)  # the notes that were logged as they arose
    _gave_up: bool = field(default=False, repr=False)
    taken_at: float | None = None  # of a frame of video: Unix time, by the sender's clock

    @property
    def image(self) -> Image.Image:
        return self._rendered.image

    @property
    def array(self) -> np.ndarray:
        """The pixels. Those of 16-bit colour that arrived exact keep all their bits, which `image` cannot."""
        return np.array(self.image) if self._rendered.samples is None else self._rendered.samples

    @property
    def original(self) -> bytes | None:
        """The very file, if it was asked for and all of it came."""
        return self._rendered.original

    @property
    def complete(self) -> bool:
        return self._rendered.complete

    @property
    def lossless(self) -> bool:
        """Complete, checked against the sender's hash, and with nothing of the original dropped."""
        return self._rendered.lossless

    def save(self, path: str | os.PathLike[str]) -> list[str]:
        """Write atomically, in the format of the extension. Returns notes on what that format dropped."""
        saved = image_out.save(self._rendered, Path(path))
        return saved.notes + [f"only a preview came, and it was saved as {saved.path}"] * (saved.path != Path(path))
