"""Reading a Linux camera device. All of this blocks."""

import os
import re
import stat
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from .. import units
from ..errors import ImageError, UsageError, reason
from .clips import ClipFrame, frames_of
from .pyav import pyav

_STALL_SECONDS, _STALL_FRAMES, _POLL_SECONDS, _REOPEN_SECONDS = 5.0, 3, 0.005, 1.0


class CameraMode(NamedTuple):
    """Without one, the camera stays as it was left."""

    size: str | None = None
    rate: float | None = None


def parse_camera_size(text: str) -> str:
    if not (match := re.fullmatch(r"\s*([1-9]\d{0,4})\s*[xX×]\s*([1-9]\d{0,4})\s*", str(text))):
        raise UsageError(f"'{text}' is not a size in pixels, such as 1280x720")
    return f"{match[1]}x{match[2]}"


def parse_camera_rate(value: Any) -> float:
    if not (rate := units.number(value)):
        raise UsageError("a frame rate must be more than 0")
    return rate


def is_camera(path: str | os.PathLike[str]) -> bool:
    named = re.fullmatch(r"/dev/video\d+", os.path.realpath(path))
    return bool(named and os.path.exists(path) and stat.S_ISCHR(os.stat(path).st_mode))


def camera_frames(path: str, mode: CameraMode, stop: threading.Event) -> Iterator[ClipFrame]:
    """Until `stop`. One that has given a frame is opened again whenever it stalls or goes away."""
    av, has_worked, patience = pyav(f"reading {path}"), False, max(_STALL_SECONDS, _STALL_FRAMES / (mode.rate or 25))
    asked = {"video_size": mode.size, "framerate": mode.rate and f"{mode.rate:g}"}
    options = {"fflags": "+nonblock"} | {name: value for name, value in asked.items() if value}  # or a stall would hang
    while not stop.is_set():
        try:
            with av.open(path, "r", "v4l2", container_options=options, timeout=patience) as opened:
                for frame in frames_of(_packets(opened, patience, stop), opened.streams.video[0]):
                    has_worked = True
                    yield frame
        except (av.FFmpegError, OSError, ValueError, IndexError) as error:
            if not has_worked:
                raise ImageError(f"cannot read {path} as video: {reason(error)}") from None
        stop.wait(_REOPEN_SECONDS)


def _packets(opened: Any, patience: float, stop: threading.Event) -> Iterator[Any]:
    last_at = time.monotonic()
    while not stop.is_set():
        try:
            for packet in opened.demux():
                yield packet
                last_at = time.monotonic()
            return
        except BlockingIOError:
            if time.monotonic() - last_at > patience:
                raise TimeoutError(f"it gave no frame in {patience:g} s") from None
            stop.wait(_POLL_SECONDS)
