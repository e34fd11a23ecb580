"""Reading a Linux camera device, or a network camera. All of this blocks."""

import os
import re
import stat
import threading
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import dropwhile
from typing import Any, NamedTuple

from PIL import Image

from .. import units
from ..errors import ImageError, UsageError, reason
from ..pictures import image_in
from ..spec import Spec
from .clips import frames_of
from .display import displayed
from .network_cameras import CameraAddress, http_pictures
from .pyav import pyav

_STALL_SECONDS, _STALL_FRAMES, _POLL_SECONDS, _REOPEN_SECONDS = 5.0, 3, 0.005, 1.0
_NETWORK_SECONDS = 15.0
_RTSP_OPTIONS = {"rtsp_flags": "prefer_tcp", "allowed_media_types": "video"}


class Shot(NamedTuple):
    image: Callable[[], Image.Image]  # many are never looked at
    file: bytes = b""  # if it came as one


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


def camera_frames(source: CameraAddress | str, mode: CameraMode, stop: threading.Event) -> Iterator[Shot]:
    """Until `stop`. One that has given a frame is opened again whenever it stalls or goes away."""
    has_worked = False
    while not stop.is_set():
        try:
            for shot in shots_of(source, mode, stop):
                has_worked = True
                yield shot
        except ImageError:
            if not has_worked:
                raise
        stop.wait(_REOPEN_SECONDS)


def shots_of(source: CameraAddress | str, mode: CameraMode, stop: threading.Event) -> Generator[Shot, None, None]:
    """Of an address or a device, until it ends or fails."""
    if isinstance(source, CameraAddress) and source.scheme.startswith("http"):
        for file in http_pictures(source, _NETWORK_SECONDS):
            yield Shot(partial(_loaded, file), file)
        return
    av = pyav(f"reading {source}")
    if isinstance(source, CameraAddress):
        name, kind, patience, options = source.with_password, "rtsp", _NETWORK_SECONDS, _RTSP_OPTIONS
    else:
        name, kind, patience = source, "v4l2", max(_STALL_SECONDS, _STALL_FRAMES / (mode.rate or 25))
        asked = {"video_size": mode.size, "framerate": mode.rate and f"{mode.rate:g}"}
        options = {"fflags": "+nonblock"} | {
            key: value for key, value in asked.items() if value
        }  # or a stall would hang
    try:
        with av.open(name, "r", kind, container_options=options, timeout=patience) as opened:
            stream = opened.streams.video[0]
            packets = (
                packet for packet in _packets(opened, patience, stop) if kind != "rtsp" or packet.stream is stream
            )
            # Before its first key frame, a stream decodes as grey smears.
            for frame in frames_of(dropwhile(lambda each: kind == "rtsp" and not each.is_keyframe, packets), stream):
                yield Shot(partial(displayed, frame.frame, frame.pixel_aspect))
    except (av.FFmpegError, OSError, ValueError, IndexError) as error:
        cause = getattr(error, "strerror", None) or ("it has no video" if kind == "rtsp" else reason(error))
        raise ImageError(f"cannot read {source} as video: {cause}") from None


def _loaded(file: bytes) -> Image.Image:
    return image_in.load(file, Spec()).image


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
