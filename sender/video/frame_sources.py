"""Where live video's frames come from: pictures as they arrive, a video file played in real time, or a camera."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import BinaryIO, NamedTuple, Protocol

from PIL import Image

from ...common.errors import ImageError, NotFoundError, StillwireError, one_picture, reason
from ...common.pictures import image_in
from ...common.spec import Spec
from ...common.system.runtime import from_any_thread
from ...common.video.cameras import CameraMode, Shot, camera_frames
from ...common.video.clips import clip_frames
from ...common.video.display import displayed
from ...common.video.frames import as_frame, frame_spec
from ...common.video.network_cameras import CameraAddress
from ..sources.folder import FileVersion, Frame
from ..sources.jobs import StillBeingWritten, load_version

_LOOK_SECONDS, _LEAST_LOOK_SECONDS, _MOST_LATENESS = 1.0, 0.005, 1.0
RETRY_SECONDS = 0.02


class Capture(NamedTuple):
    key: object  # equal for the same frame
    taken_at: float  # a time.monotonic()
    load: Callable[[Spec], Image.Image]  # blocks


class FrameSource(Protocol):
    async def newest(self, unless: object) -> Capture | None:
        """Waits for a frame with another key. None once there will be no more."""

    def close(self) -> None: ...


class FrameLoader:
    """Loads a source's frames for coding. One bad frame ends nothing."""

    def __init__(self, source: FrameSource, spec: Spec, on_skipped: Callable[[str], None]) -> None:
        self._source, self._spec, self._on_skipped = source, frame_spec(spec), on_skipped
        self._used: object = None
        self._loaded: tuple[Capture, Image.Image] | None = None

    async def newest(
        self, is_wanted: Callable[[Image.Image], bool] = lambda last: True
    ) -> tuple[Capture, Image.Image] | None:
        """The newest that has not been used. None is loaded while `is_wanted`, given the last, says no."""
        while capture := await self._source.newest(self._used):
            if self._loaded and capture.key == self._loaded[0].key:
                return self._loaded
            if not self._loaded or is_wanted(self._loaded[1]):
                try:
                    with one_picture(StillBeingWritten):
                        self._loaded = capture, await asyncio.to_thread(capture.load, self._spec)
                    return self._loaded
                except (StillBeingWritten, NotFoundError):
                    pass
                except ImageError as error:
                    self.skip(capture, error)
            await asyncio.sleep(RETRY_SECONDS)
        return None

    def use(self, capture: Capture) -> None:
        self._used = capture.key

    def skip(self, capture: Capture, error: ImageError) -> None:
        self._on_skipped(f"skipped a frame: {error}")
        self.use(capture)


class Signal:
    """Wakes all who wait, each time."""

    def __init__(self) -> None:
        self.next = asyncio.Event()

    def fire(self) -> None:
        self.next.set()
        self.next = asyncio.Event()


class Stills:
    def __init__(
        self,
        find: Callable[[], Awaitable[Frame | FileVersion | None]],
        changed: Signal,
        root: str,
        policy: image_in.Policy,
    ) -> None:
        self._find, self._changed, self._root, self._policy = find, changed, root, policy

    async def newest(self, unless: object) -> Capture | None:
        while True:
            changed, found = self._changed.next, await self._find()
            if isinstance(found, Frame) and found.version != unless:
                return Capture(found.version, found.arrived, partial(_load_held, found.image, self._policy))
            if isinstance(found, FileVersion) and found != unless:
                return Capture(found, time.monotonic(), partial(self._load_file, found))
            waiting = asyncio.ensure_future(changed.wait())
            try:
                await asyncio.wait([waiting], timeout=_LOOK_SECONDS)
            finally:
                waiting.cancel()
            await asyncio.sleep(_LEAST_LOOK_SECONDS)

    def close(self) -> None:
        """It holds nothing."""

    def _load_file(self, version: FileVersion, spec: Spec) -> Image.Image:
        return as_frame(load_version(self._root, version, spec, self._policy, ""))


class Player:
    """Reads in a thread of its own, for any number of clients. `source` opens a file, or `label` is a camera."""

    def __init__(
        self,
        label: str | CameraAddress,
        source: Callable[[], AbstractContextManager[BinaryIO]] | CameraMode,
        loops: bool,
    ) -> None:
        self.users, self.ended = 0, False
        self._label, self._source, self._loops = label, source, loops
        self._latest: Capture | None = None
        self._error: StillwireError | None = None
        self._changed, self._stop = Signal(), threading.Event()
        self._notify = from_any_thread(self._changed.fire)
        self._thread = threading.Thread(target=self._run, name="stillwire-player", daemon=True)
        self._thread.start()

    async def newest(self, unless: object) -> Capture | None:
        while not (self._latest and self._latest.key != unless):
            if self._error:
                raise self._error
            if self.ended:
                return None
            await self._changed.next.wait()
        return self._latest

    def close(self) -> None:
        self._stop.set()

    def join(self) -> None:
        """Blocks for a moment. A thread must not be inside FFmpeg when Python ends."""
        self._thread.join(_MOST_LATENESS)

    def _run(self) -> None:
        try:
            for shot in self._shots():
                self._latest = Capture(object(), time.monotonic(), partial(_load_shot, shot))
                self._notify()
                if self._stop.is_set():
                    break
        except (StillwireError, OSError) as error:
            self._error = (
                error
                if isinstance(error, StillwireError)
                else StillwireError(f"cannot read {self._label}: {reason(error)}")
            )
        self.ended = True
        self._notify()

    def _shots(self) -> Iterator[Shot]:
        if isinstance(self._source, CameraMode):
            yield from camera_frames(self._label, self._source, self._stop)
            return
        while True:
            with self._source() as file, closing(clip_frames(file, str(self._label))) as frames:
                start = time.monotonic()
                for frame in frames:
                    start = max(start, time.monotonic() - frame.seconds - _MOST_LATENESS)
                    if self._stop.wait(start + frame.seconds - time.monotonic()):
                        return
                    yield Shot(partial(displayed, frame.frame, frame.pixel_aspect))
            if not self._loops or self._stop.wait(start + frame.seconds + frame.duration - time.monotonic()):
                return


def _load_held(picture: image_in.Source, policy: image_in.Policy, spec: Spec) -> Image.Image:
    return as_frame(image_in.load(picture, spec, policy))


def _load_shot(shot: Shot, spec: Spec) -> Image.Image:
    return _load_held(shot.image(), image_in.DEFAULT_POLICY, spec)
