"""Watching live video: one download without end, its frames decoded in order and shown as they come."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import NamedTuple

from PIL import Image

from ...common.errors import (
    FormatError,
    ImageError,
    NoAnswer,
    NotFoundError,
    StillwireError,
    TransferError,
    UsageError,
    one_picture,
)
from ...common.pictures.picture import Descriptor, Rendered
from ...common.spec import ORB_DCT
from ...common.system.runtime import cancel, to_thread_to_the_end
from ...common.video.orb_dct.decoder import OrbDctDecoder
from ...common.video.recording import Recording
from ...common.video.vp9 import CodedFrame, Vp9Decoder
from ...common.wire.live import LiveFrame
from ...common.wire.messages import Data, Want
from ...common.wire.refusals import Unheeded
from ..client.client import Client
from ..client.result import Result, Stats
from .frame_gatherer import FrameGatherer, Gathered
from .live_assembly import LiveAssembly
from .live_download import LiveDownload
from .playout import Playout, Showing

log = logging.getLogger("stillwire.receiver")

_RETRY_SECONDS, _FLUSH_SECONDS, _FLUSH_PACKETS = 0.5, 0.1, 4
_MOST_UNDECODED, _MOST_UNSHOWN = 100, 60


class _Arrived(NamedTuple):
    frame: LiveFrame | Gathered
    showing: Showing


class LiveVideo:
    """It outlasts outages and restarts. A reader that is slow skips frames; the recording skips none."""

    def __init__(self, client: Client, name: str, recording: Recording | None = None) -> None:
        options, self._client, self._name, self._recording = client.options, client, name, recording
        if client.route.takes_turns or options.transport.mode not in (None, "udp"):
            raise UsageError("live video works over UDP only")
        self._query = client.query(Want.VIDEO, name)
        self._decoder = OrbDctDecoder(options.restore) if options.spec.scheme == ORB_DCT else Vp9Decoder()
        self._undecoded: asyncio.Queue[_Arrived] = asyncio.Queue()
        self._unshown: deque[tuple[float, Result]] = deque(maxlen=_MOST_UNSHOWN)
        self._playout, self._gatherer, self._news = Playout(), FrameGatherer(), asyncio.Event()
        self._download: LiveDownload | None = None
        self._flushing: asyncio.TimerHandle | None = None
        self._received = self._sent = self._bytes = 0  # by the downloads before this one
        self._served = self._needs_key = False

    async def frames(self) -> AsyncGenerator[Result, None]:
        tasks = [asyncio.create_task(self._receive()), asyncio.create_task(self._decode())]
        for task in tasks:
            task.add_done_callback(lambda task: self._news.set())
        try:
            while True:
                while not self._unshown:
                    for task in filter(asyncio.Task.done, tasks):
                        task.result()
                    self._news.clear()
                    await self._news.wait()
                await asyncio.sleep(self._unshown[0][0] - time.monotonic())
                while len(self._unshown) > 1 and self._unshown[1][0] <= time.monotonic():
                    self._unshown.popleft()
                yield self._unshown.popleft()[1]
        finally:
            await cancel(*tasks)
            if self._flushing:
                self._flushing.cancel()

    async def _receive(self) -> None:
        client, problem = self._client, ""
        while True:
            try:
                await self._run_download()
            except StillwireError as error:
                unheard = client.route.heard_at is None
                is_final = not isinstance(error, TransferError) or isinstance(error, NotFoundError)
                if not self._served and (is_final or (unheard and not isinstance(error, NoAnswer | Unheeded))):
                    raise
                if str(error) != problem:
                    log.warning("%s; still trying", problem := str(error))
                if isinstance(error, NoAnswer):
                    await client.look_for_the_sender()
                await asyncio.sleep(_RETRY_SECONDS)

    async def _run_download(self) -> None:
        connection, options = self._client.connection, self._client.options
        route, asked, transport = connection.route, options.spec.packet_size, options.transport
        spec = replace(options.spec, packet_size=route.size_limit.fitting(asked))
        self._query = replace(self._query, spec=spec)
        assembly = None if spec.scheme == ORB_DCT else LiveAssembly(spec.packet_size - connection.seal_bytes)
        download = LiveDownload(
            self._query, route, connection.seal_bytes, time.monotonic(), assembly, transport.loss_hint, asked_size=asked
        )

        def on_message(message: object, fresh: bool) -> None:
            while assembly and assembly.frames:
                self._on_frame(frame := assembly.frames.popleft(), frame.milliseconds, len(frame.data))
            if isinstance(message, Data) and fresh:
                self._on_packet(message.payload)

        self._download = download
        try:
            await connection.run(download, on_message, transport.patience)
        finally:
            self._received, self._sent, self._download = *self._counts(), None

    def _counts(self) -> tuple[int, int]:
        download = self._download
        return self._received + (download.packets_received if download else 0), self._sent + (
            download.packets_sent if download else 0
        )

    def _on_packet(self, packet: bytes | None) -> None:
        for frame in self._gatherer.add(packet) if packet else self._gatherer.flush():
            self._on_frame(frame, frame.header.milliseconds, sum(map(len, frame.packets)))
        if self._flushing:
            self._flushing.cancel()
        if packet:
            lull = _FLUSH_SECONDS + _FLUSH_PACKETS * self._client.route.seconds_for(self._query.spec.packet_size)
            self._flushing = asyncio.get_running_loop().call_later(lull, self._on_packet, None)

    def _on_frame(self, frame: LiveFrame | Gathered, milliseconds: int, size: int) -> None:
        route, self._served, self._bytes = self._client.route, True, self._bytes + size
        if self._undecoded.qsize() >= _MOST_UNDECODED:  # this machine cannot keep up
            while not self._undecoded.empty():
                self._undecoded.get_nowait()
            return self._start_anew()
        showing = self._playout.schedule(milliseconds / 1000, route.seconds_for(size), route.rtt, time.monotonic())
        self._undecoded.put_nowait(_Arrived(frame, showing))

    def _start_anew(self) -> None:
        self._needs_key = True
        if self._download:
            self._download.finished = True

    async def _decode(self) -> None:
        while True:
            frame, showing = await self._undecoded.get()
            if isinstance(frame, LiveFrame):
                if self._needs_key and not frame.is_key:
                    continue
                self._needs_key = False
            try:
                with one_picture():
                    image = await to_thread_to_the_end(self._decode_and_record, frame)
            except (FormatError, ImageError) as error:
                log.warning("%s; starting anew", error)
                self._start_anew()
                continue
            if image:
                self._unshown.append((showing.at, self._result(frame, image, showing)))
                self._news.set()

    def _decode_and_record(self, frame: LiveFrame | Gathered) -> Image.Image | None:
        decoder, recording = self._decoder, self._recording
        if isinstance(frame, LiveFrame) and isinstance(decoder, Vp9Decoder):
            if (image := decoder.decode(frame.data)) and recording:
                recording.add(CodedFrame(frame.data, frame.is_key), image.size, frame.milliseconds / 1000)
            return image
        assert isinstance(frame, Gathered) and isinstance(decoder, OrbDctDecoder)
        if (image := decoder.decode(frame.packets)) and recording:
            recording.add_image(image, frame.header.milliseconds / 1000)
        return image

    def _result(self, frame: LiveFrame | Gathered, image: Image.Image, showing: Showing) -> Result:
        if isinstance(frame, LiveFrame):
            milliseconds, size, complete = frame.milliseconds, len(frame.data), True
        else:
            milliseconds, size, complete = frame.header.milliseconds, sum(map(len, frame.packets)), frame.complete
        received, sent = self._counts()
        stats = Stats(
            mode="udp",
            packet_size=self._query.spec.packet_size,
            packets_sent=sent,
            packets_received=received,
            packets_lost=sent - received,
            packets_duplicate=self._download.duplicates if self._download else 0,
            junk_datagrams=self._client.connection.junk,
            bytes_received=self._bytes,
            picture_bytes=size,
            first_picture_s=None,
            last_packet_s=None,
            complete_s=showing.delay,
        )
        rendered = Rendered(image, Descriptor(*image.size, "RGB"), complete, size)
        return Result(self._name, stats, (), rendered, taken_at=milliseconds / 1000)
