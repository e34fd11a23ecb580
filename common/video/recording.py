"""VP9 frames into a WebM or Matroska file, each flushed, so that the file outlasts a kill. All of this blocks."""

from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image

from ..errors import StillwireError, reason
from ..system.files import write_new
from .pyav import pyav
from .vp9 import CodedFrame, Vp9Encoder

CONTAINERS = {".webm": "webm", ".mkv": "matroska"}
_MILLISECOND = Fraction(1, 1000)
_FLUSHING = {"cluster_time_limit": "1", "flush_packets": "1"}
_RECODED_PIXELS_PER_BYTE, _FIRST_DURATION = 5, 40


class Recording:
    """Its file is made with the first frame, and never in place of another."""

    def __init__(self, path: Path) -> None:
        self.path, self.frames = path, 0
        self._av, self._encoder = pyav("recording video"), Vp9Encoder()
        self._container: Any = None
        self._start, self._last = 0.0, -1

    def add(self, frame: CodedFrame, size: tuple[int, int], seconds: float) -> None:
        try:
            if self._container is None:
                self.path, self._start = write_new(self.path, b""), seconds
                kind = CONTAINERS[self.path.suffix.lower()]
                self._container = self._av.open(f"file:{self.path}", "w", format=kind, container_options=_FLUSHING)
                self._stream = self._container.add_mux_stream("vp9", width=size[0], height=size[1])
                self._stream.time_base = _MILLISECOND
            if (ticks := round(1000 * (seconds - self._start))) <= self._last:  # the sender's clock stepped back
                ticks, self._start = self._last + 1, seconds - (self._last + 1) / 1000
            duration = ticks - self._last if self.frames else _FIRST_DURATION  # the last gap is the best guess
            packet, self._last = self._av.Packet(frame.data), ticks
            packet.stream, packet.time_base, packet.pts, packet.dts = self._stream, _MILLISECOND, ticks, ticks
            packet.is_keyframe, packet.duration = frame.is_key, duration
            self._container.mux(packet)
        except (self._av.FFmpegError, OSError) as error:
            raise StillwireError(f"cannot write {self.path}: {reason(error)}") from None
        self.frames += 1

    def add_image(self, image: Image.Image, seconds: float) -> None:
        """For frames that came in a form that no player reads."""
        for frame in self._encoder.encode(image, max(500, image.width * image.height // _RECODED_PIXELS_PER_BYTE)):
            self.add(frame, image.size, seconds)

    def close(self) -> None:
        if self._container is not None:
            with suppress(self._av.FFmpegError, OSError):
                self._container.close()
