"""Coding live video, for each client at the pace of its link."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from PIL import Image

from ...common.errors import ImageError, NotFoundError, StillwireError, UsageError
from ...common.pictures.image_in import Policy
from ...common.spec import ORB_DCT, Spec
from ...common.system.reading import open_inside
from ...common.system.runtime import cancel
from ...common.video.cameras import CameraMode
from ...common.video.clips import is_still
from ...common.video.frames import budget_limits
from ...common.video.network_cameras import CameraAddress
from ...common.video.orb_dct.descriptions import DescriptionChooser
from ...common.video.orb_dct.encoder import OrbDctEncoder
from ...common.video.pyav import pyav
from ...common.video.vp9 import Vp9Encoder
from ...common.wire.live import LiveFrame
from ...common.wire.messages import Query
from ..settings import Settings
from ..sources.folder import FileVersion, Frame, PictureFolder
from ..transfer.admission import Usage
from ..transfer.refusal import Refusal, refusal_for
from .feed import Feed
from .frame_sources import RETRY_SECONDS, FrameLoader, FrameSource, Player, Signal, Stills
from .live_payload import Live

log = logging.getLogger("stillwire.sender")

Find = Callable[[], Awaitable[Frame | FileVersion | None]]
Clip = FileVersion | CameraAddress | str  # the last is a device


class VideoStreams:
    def __init__(self, picture_folder: PictureFolder | None, settings: Settings, envelope_bytes: int) -> None:
        self.changed, self.streams = Signal(), Usage()
        self._picture_folder, self._settings, self._envelope_bytes = picture_folder, settings, envelope_bytes
        self._players: dict[object, Player] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        await cancel(*self._tasks)

    async def open(self, query: Query, client: str, find: Find) -> Live:
        """Nothing is coded until the core starts its feed. `find` gives the newest picture of that name."""
        if query.spec.scheme not in ("layered", ORB_DCT) or query.spec.lossless or query.spec.original:
            raise UsageError(f"video is coded with VP9 or {ORB_DCT}, and with loss")
        if query.spec.scheme != ORB_DCT:
            await asyncio.to_thread(pyav, "for video, the sender")
        if not (clip := await asyncio.to_thread(self._clip, query.name)):
            await find()
        return Live.of(Feed(query.spec.scheme != ORB_DCT, partial(self._start, query.spec, client, clip, find)))

    def _clip(self, name: str) -> Clip | None:
        """The camera of that name, or any file but a still picture: its player says why it cannot be played."""
        if not (picture_folder := self._picture_folder):
            return None
        if picture_folder.camera and name in ("", picture_folder.only_name):
            return picture_folder.camera
        if version := picture_folder.version(name or picture_folder.only_name):
            try:
                with open_inside(picture_folder.root, version.path) as file:
                    return None if is_still(file) else version
            except OSError:
                raise NotFoundError(f"cannot read '{version.name}'") from None
        return None

    def _start(self, spec: Spec, client: str, clip: Clip | None, find: Find, feed: Feed) -> Refusal | None:
        limits = self._settings
        if refusal := self.streams.refusal(client, 1, limits.max_client_videos, limits.max_videos, "video streams"):
            return refusal
        self.streams.add(client, 1)
        self._tasks.add(task := asyncio.create_task(self._run(feed, spec, clip, find)))
        task.add_done_callback(self._tasks.discard)

        def stop() -> None:
            self.streams.add(client, -1)
            task.cancel()

        feed.stop = stop
        return None

    async def _run(self, feed: Feed, spec: Spec, clip: Clip | None, find: Find) -> None:
        player = self._player(clip) if clip else None
        root, policy = self._picture_folder.root if self._picture_folder else "", Policy(self._settings.max_pixels)
        try:
            await self._code(feed, player or Stills(find, self.changed, root, policy), spec)
        except StillwireError as error:
            feed.wake(refusal_for(error), time.monotonic())
        except Exception as error:
            log.error("coding video failed: %r", error)
            feed.wake(refusal_for(ImageError("the sender failed to code this video")), time.monotonic())
        finally:
            if player:
                await self._leave(player)

    def _player(self, clip: Clip) -> Player:
        """One for all clients, since a camera can be opened only once."""
        name = clip.path if isinstance(clip, FileVersion) else clip
        if name not in self._players or self._players[name].ended:
            assert self._picture_folder
            if isinstance(clip, FileVersion):
                player = Player(f"'{clip.name}'", partial(open_inside, self._picture_folder.root, clip.path), True)
            else:
                player = Player(clip, CameraMode(self._settings.camera_size, self._settings.camera_rate), True)
            self._players[name] = player
        self._players[name].users += 1
        return self._players[name]

    async def _leave(self, player: Player) -> None:
        await asyncio.sleep(0)  # a stream that starts anew joins before its last one leaves
        player.users -= 1
        if not player.users:
            self._players = {name: each for name, each in self._players.items() if each is not player}
            player.close()
            await asyncio.to_thread(player.join)

    async def _code(self, feed: Feed, source: FrameSource, spec: Spec) -> None:
        encode, epoch = self._encoder(feed, spec), time.time() - time.monotonic()  # no step of the clock shows
        loader = FrameLoader(source, spec, log.info)

        def has_room(last: Image.Image) -> bool:
            return feed.is_ready(budget_limits(spec, last.size)[0], time.monotonic())

        while loaded := await loader.newest(has_room):
            capture, image = loaded
            if budget := feed.budget(*budget_limits(spec, image.size), time.monotonic()):
                frames = await asyncio.to_thread(encode, image, budget, round(1000 * (epoch + capture.taken_at)))
                feed.add(frames, time.monotonic())
                loader.use(capture)
            else:
                await asyncio.sleep(RETRY_SECONDS)

    def _encoder(self, feed: Feed, spec: Spec) -> Callable[[Image.Image, int, int], list[LiveFrame] | list[bytes]]:
        if spec.scheme != ORB_DCT:
            vp9 = Vp9Encoder()
            return lambda image, budget, taken: [
                LiveFrame(taken, each.is_key, each.data) for each in vp9.encode(image, budget)
            ]
        encoder, chooser = OrbDctEncoder(spec, spec.packet_size - self._envelope_bytes), DescriptionChooser(spec)
        feed.on_losses = chooser.on_report
        return lambda image, budget, taken: encoder.encode(image, budget, chooser.descriptions, taken, chooser.loss)
