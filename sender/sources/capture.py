"""Taking frames from a live source into a queue on disk, where they outlast outages and restarts."""

import io
import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from ...common.errors import ImageError, StillwireError, one_picture
from ...common.pictures.image_formats import usual_suffix
from ...common.system.files import sync_folder, write_errors, write_new
from ...common.video.cameras import CameraMode, Shot, shots_of
from ...common.video.network_cameras import CameraAddress

LiveSource = CameraAddress | str | Iterator[bytes]  # an address, a device, or pictures from a pipe

_KEEP_OPEN_SECONDS, _FIRST_RETRY, _LONGEST_RETRY, _JOIN_SECONDS = 10.0, 1.0, 30.0, 2.0
_SETTLING_FRAMES, _QUALITY = 10, 95  # a device finds its exposure in its first frames


class Listeners(NamedTuple):
    """They are called from the capturing thread."""

    on_file: Callable[[Path], None]
    on_trouble: Callable[[StillwireError | None], None]  # None when it works again
    on_end: Callable[[], None]


class Capture:
    """With no `every`, it takes one frame of a camera, and every frame of a pipe."""

    def __init__(self, source: LiveSource, every: float | None, mode: CameraMode) -> None:
        self.is_pipe = not isinstance(source, CameraAddress | str)
        self.label = "standard input" if self.is_pipe else str(source)
        self.is_endless = bool(every) and not self.is_pipe
        self._source, self._every, self._mode = source, every, mode
        self._stop, self._due, self._thread = threading.Event(), -math.inf, threading.Thread()

    @property
    def subfolder(self) -> str:
        """For where there are several sources."""
        return re.sub(r"[^\w.-]+", "-", self.label.rpartition("/")[2])

    def start(self, folder: Path, listeners: Listeners) -> None:
        self._folder, self._listeners = folder, listeners
        self._thread = threading.Thread(target=self._run, name="stillwire-capture", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Blocks for a moment. A thread must not be inside FFmpeg when Python ends."""
        self._stop.set()
        if self._thread.is_alive() and not self.is_pipe:
            self._thread.join(_JOIN_SECONDS)

    def _run(self) -> None:
        pause = _FIRST_RETRY
        while not self._stop.wait(max(0.0, self._due - time.monotonic())):
            try:
                with one_picture():
                    self._read()
                pause = _FIRST_RETRY
            except StillwireError as error:
                self._listeners.on_trouble(error)
                self._due, pause = time.monotonic() + pause, min(2 * pause, _LONGEST_RETRY, max(self._every or 0, 1))
            if not self.is_endless:
                break
        self._listeners.on_end()

    def _read(self) -> None:
        if not isinstance(source := self._source, CameraAddress | str):
            for picture in source:
                try:
                    self._keep_if_due(picture)
                except StillwireError as error:  # a full disk may clear
                    self._listeners.on_trouble(error)
            return
        count = 0
        with closing(shots_of(source, self._mode, self._stop)) as shots:
            for count, shot in enumerate(shots, 1):
                is_kept = count > _SETTLING_FRAMES * isinstance(source, str) and self._keep_if_due(shot)
                if is_kept:
                    self._listeners.on_trouble(None)
                if self._stop.is_set() or (is_kept and (self._every or math.inf) >= _KEEP_OPEN_SECONDS):
                    return
        if count <= _SETTLING_FRAMES * isinstance(source, str) and not self._stop.is_set():
            raise ImageError(f"cannot read {self.label}: it gave no frame")

    def _keep_if_due(self, shot: Shot | bytes) -> bool:
        if (now := time.monotonic()) < self._due or self._stop.is_set():
            return False
        if every := self._every:
            self._due = self._due + every if now < self._due + every else now + every
        data = shot if isinstance(shot, bytes) else shot.file or _as_jpeg(shot)
        with write_errors(self._folder):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
        moment = time.time()
        name = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime(moment))}-{int(moment % 1 * 1000):03}{usual_suffix(data)}"
        path = write_new(self._folder / name, data)
        sync_folder(self._folder)
        self._listeners.on_file(path)
        return True


def _as_jpeg(shot: Shot) -> bytes:
    shot.image().save(out := io.BytesIO(), "JPEG", quality=_QUALITY)
    return out.getvalue()
