"""Reading video files and cameras. All of this blocks."""

import os
import re
import stat
from collections.abc import Generator
from typing import Any, BinaryIO, NamedTuple

from PIL import Image

from ..errors import ImageError, reason
from ..pictures.image_formats import SIGNATURE_BYTES, container_of
from .pyav import SCALER_THREADS, pyav

_USUAL_FRAME_RATE = 25


class ClipFrame(NamedTuple):
    seconds: float
    frame: Any  # PyAV's, since many are never looked at

    @property
    def image(self) -> Image.Image:
        image: Image.Image = self.frame.to_image(threads=SCALER_THREADS)
        turn = round(getattr(self.frame, "rotation", 0))
        return image.rotate(turn, expand=True) if turn else image


def is_camera(path: str | os.PathLike[str]) -> bool:
    named = re.fullmatch(r"/dev/video\d+", os.path.realpath(path))
    return bool(named and os.path.exists(path) and stat.S_ISCHR(os.stat(path).st_mode))


def is_clip(path: str | os.PathLike[str]) -> bool:
    try:
        with open(path, "rb") if os.path.isfile(path) else open(os.devnull, "rb") as file:
            return bool(container_of(file.read(SIGNATURE_BYTES)))
    except OSError:
        return False


def clip_frames(file: BinaryIO, label: str) -> Generator[ClipFrame, None, None]:
    file.seek(0)
    container = container_of(file.read(SIGNATURE_BYTES))
    file.seek(0)
    if container is None:
        raise ImageError(f"{label} is not a video file (AVI, MP4, MOV, Matroska, WebM, MPEG, Y4M, FLV, Ogg, H.264)")
    return _frames(file, container, label)


def camera_frames(path: str) -> Generator[ClipFrame, None, None]:
    return _frames(path, "v4l2", path)


def _frames(source: BinaryIO | str, container: str, label: str) -> Generator[ClipFrame, None, None]:
    av, count = pyav(f"reading {label}"), 0
    try:
        with av.open(source, "r", format=container) as opened:
            for stream in opened.streams.video[:1]:
                interval, start = 1 / float(stream.average_rate or _USUAL_FRAME_RATE), None
                for count, frame in enumerate(opened.decode(stream), 1):
                    seconds = count * interval if frame.time is None else frame.time
                    start = seconds if start is None else start
                    yield ClipFrame(seconds - start, frame)
    except (av.FFmpegError, OSError, ValueError) as error:
        if not count or container == "v4l2":  # a file that is cut short ends where it is cut
            raise ImageError(f"cannot read {label} as video: {reason(error)}") from None
    if not count:
        raise ImageError(f"{label} holds no video frames")
