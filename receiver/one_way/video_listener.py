"""Receiving orb-dct video from a one-way link."""

import asyncio
import logging
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from PIL import Image

from ...common.errors import StillwireError, UsageError, one_picture
from ...common.pictures import image_out
from ...common.pictures.picture import Descriptor, Rendered
from ...common.system.runtime import to_thread_to_the_end, until
from ...common.video.orb_dct.decoder import OrbDctDecoder
from ...common.video.orb_dct.syntax import read_header
from ...common.video.recording import Recording
from ..video.frame_gatherer import FrameGatherer, Gathered

log = logging.getLogger("stillwire.receiver")

_MOST_STREAMS, _MOST_UNDECODED = 4, 60
_FLUSH_SECONDS, _STILL_SECONDS = 1.0, 1.0


@dataclass(eq=False)
class VideoStream:
    name: str
    decoder: OrbDctDecoder
    recording: Recording | None
    gatherer: FrameGatherer = field(default_factory=FrameGatherer)
    still: Path | None = None  # holds the newest frame, where there can be no recording
    heard_at: float = 0.0
    saved_at: float = 0.0
    frames: int = 0
    size: int = 0
    received: int = 0
    sent: int = 0  # of the frames that were heard of

    @property
    def path(self) -> Path | None:
        return self.recording.path if self.recording else self.still


class VideoListener:
    def __init__(self, folder: Path, restore: bool) -> None:
        self.on_frame: Callable[[VideoStream, Image.Image], None] = lambda stream, image: None
        self._folder, self._restore = folder, restore
        self._streams: OrderedDict[int, VideoStream] = OrderedDict()
        self._undecoded: deque[tuple[VideoStream, Gathered | None]] = deque()  # None closes it
        self._arrived = asyncio.Event()

    def receive(self, packet: bytes, now: float) -> None:
        number = read_header(packet)[0].stream
        if len(self._undecoded) > _MOST_UNDECODED:  # as good as lost
            return
        if number not in self._streams:
            self._streams[number] = self._new_stream(f"video-{time.strftime('%Y%m%d-%H%M%S')}")
            if len(self._streams) > _MOST_STREAMS:
                self._undecoded.append((self._streams.popitem(last=False)[1], None))
        self._streams.move_to_end(number)
        stream = self._streams[number]
        stream.heard_at = now
        self._undecoded += ((stream, frame) for frame in stream.gatherer.add(packet))
        self._arrived.set()

    async def run(self, stop: asyncio.Event) -> None:
        try:
            while not stop.is_set() or self._undecoded:
                if self._undecoded:
                    await self._handle(*self._undecoded.popleft())
                    continue
                self._arrived.clear()
                await until(stop, self._wait(), _FLUSH_SECONDS)
                for stream in self._streams.values():
                    if stop.is_set() or time.monotonic() - stream.heard_at > _FLUSH_SECONDS:
                        self._undecoded += ((stream, frame) for frame in stream.gatherer.flush())
        finally:
            for stream in self._streams.values():
                await self._handle(stream, None)

    async def _wait(self) -> None:
        await self._arrived.wait()

    def _new_stream(self, name: str) -> VideoStream:
        try:
            recording = Recording(self._folder / f"{name}.webm")
        except UsageError as error:
            log.warning("%s; keeping only the newest frame", error)
            recording = None
        return VideoStream(name, OrbDctDecoder(self._restore), recording)

    async def _handle(self, stream: VideoStream, frame: Gathered | None) -> None:
        if frame is None:
            return await to_thread_to_the_end(stream.recording.close) if stream.recording else None
        try:
            with one_picture():
                image = await to_thread_to_the_end(stream.decoder.decode, frame.packets)
        except StillwireError as error:
            log.warning("%s: skipped a frame: %s", stream.name, error)
            stream.decoder = OrbDctDecoder(self._restore)
            return
        if image:
            stream.frames, stream.received, stream.sent = (
                stream.frames + 1,
                stream.received + len(frame.packets),
                stream.sent + frame.header.packets,
            )
            stream.size += sum(map(len, frame.packets))
            try:
                with one_picture():
                    await to_thread_to_the_end(self._keep, stream, image, frame)
            except StillwireError as error:
                if stream.recording or not stream.saved_at:
                    log.warning("%s", error)
                stream.recording, stream.saved_at = None, time.monotonic()
            self.on_frame(stream, image)

    def _keep(self, stream: VideoStream, image: Image.Image, frame: Gathered) -> None:
        if stream.recording:
            stream.recording.add_image(image, frame.header.milliseconds / 1000)
        elif time.monotonic() - stream.saved_at > _STILL_SECONDS:
            rendered, stream.saved_at = Rendered(image, Descriptor(*image.size, "RGB"), False, 0), time.monotonic()
            stream.still = image_out.save(
                rendered, stream.still or self._folder / f"{stream.name}.png", replace=bool(stream.still)
            ).path
