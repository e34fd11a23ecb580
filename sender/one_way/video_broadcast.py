"""Video over a one-way link, in the orb-dct scheme."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from ...common.errors import ImageError, one_picture
from ...common.pictures.image_in import DEFAULT_POLICY
from ...common.spec import Spec
from ...common.system.runtime import from_any_thread
from ...common.video.cameras import CameraMode, is_camera
from ...common.video.frames import budget_limits
from ...common.video.orb_dct.descriptions import planned_descriptions, planned_loss
from ...common.video.orb_dct.encoder import OrbDctEncoder
from ..sources.folder import FileVersion, PictureFolder
from ..sources.newest import Newest
from ..video.frame_sources import FrameLoader, FrameSource, Player, Signal, Stills
from .transmitter import Transmitter

_SHARE, _LONGEST_FRAME_SECONDS, _LINK_BYTES = 0.95, 0.5, 28


class VideoBroadcast:
    """A file is played once, or with `repeat` again and again. Of a camera or a folder, the newest frames are sent."""

    def __init__(self, path: Path, transmitter: Transmitter, spec: Spec, bit_rate: float, repeat: bool) -> None:
        self.frames, self.camera_mode = 0, CameraMode()
        self.on_message: Callable[[str], None] = lambda text: None
        self._path, self._transmitter, self._spec, self._repeat = path, transmitter, spec, repeat
        self._rate = _SHARE * bit_rate / 8 * (1 - (_LINK_BYTES + transmitter.envelope_bytes) / spec.packet_size)

    async def run(self) -> None:
        await self._transmitter.open()
        if self._path.is_dir():
            return await self._send_folder(PictureFolder(self._path))
        source = self.camera_mode if is_camera(self._path) else lambda: self._path.open("rb")
        player = Player(str(self._path), source, self._repeat)
        try:
            await self._send(player)
        finally:
            player.close()
            await asyncio.to_thread(player.join)

    async def _send_folder(self, picture_folder: PictureFolder) -> None:
        newest = Newest(picture_folder, from_any_thread((changed := Signal()).fire))

        async def find() -> FileVersion | None:
            arrived = await asyncio.to_thread(newest.find, "")
            return arrived.version if arrived else None

        try:
            await self._send(Stills(find, changed, picture_folder.root, DEFAULT_POLICY))
        finally:
            await asyncio.to_thread(newest.close)

    def _new_encoder(self) -> OrbDctEncoder:
        return OrbDctEncoder(self._spec, self._spec.packet_size - self._transmitter.envelope_bytes)

    async def _send(self, source: FrameSource) -> None:
        spec, epoch = self._spec, time.time() - time.monotonic()
        encoder, descriptions, loss = self._new_encoder(), planned_descriptions(spec), planned_loss(spec)
        loader, coded_at = FrameLoader(source, spec, self.on_message), time.monotonic() - _LONGEST_FRAME_SECONDS / 4
        while loaded := await loader.newest():
            capture, image = loaded
            (least, most), now = budget_limits(spec, image.size), time.monotonic()
            budget, coded_at = (
                round(min(max(self._rate * min(now - coded_at, _LONGEST_FRAME_SECONDS), least), most)),
                now,
            )
            taken = round(1000 * (epoch + capture.taken_at))
            try:
                with one_picture():
                    packets = await asyncio.to_thread(encoder.encode, image, budget, descriptions, taken, loss)
            except ImageError as error:
                loader.skip(capture, error)
                encoder = self._new_encoder()  # the old one may have been left half way through the frame
                continue
            loader.use(capture)
            await self._transmitter.send(packets)
            self.frames += 1
            await asyncio.sleep(coded_at + least / self._rate - time.monotonic())
