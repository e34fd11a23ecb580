"""Taking what cameras offer. Each picture is fetched as `get` would, back along the path that its offer came by.

Invariants:
- A camera is told that a picture is stored only once it is safely on disk.
- An address is sent at most three times the bytes that came from it.
"""

import asyncio
import hashlib
import logging
import shutil
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...common.errors import (
    FormatError,
    ImageError,
    NothingToShowError,
    StillwireError,
    TransferError,
    one_picture,
    reason,
)
from ...common.links.radio_address import Radio
from ...common.pictures.picture import Rendered
from ...common.spec import Spec
from ...common.system.datagrams import Peer
from ...common.system.files import make_folder
from ...common.system.runtime import cancel
from ...common.units import show_bytes
from ...common.wire.messages import Code, Message, Query, Request, Status, Want
from ...common.wire.offer import SESSION_BYTES, Offer, origin_of
from ...common.wire.segments import Piece
from ...common.wire.stream import stream_id
from ..client.fetch import Fetch, Observer
from ..client.mirror import SAVE_SECONDS
from ..client.options import Options
from ..client.transports import Manner, TransportOptions, Transports
from ..display.renderer import Renderer
from ..storage.output_folder import Label, OutputFolder, digest, preview_name
from ..storage.part_store import StoredPicture
from ..transfer.route import Remembered
from .camera import Camera

log = logging.getLogger("stillwire.sender")

_PARTS = ".stillwire/parts"
_REMEMBERED, _QUIET_CAMERA_SECONDS = 4096, 120.0
_BACKLOG = 4  # with more pictures than this on their way, restoration is skipped
_DISK_PER_BYTE = 25  # a PNG beside its stored stream, at most about


class Limits(NamedTuple):
    picture_bytes: int
    pixels: int
    rate: float | None  # bits a second, from each camera
    free_bytes: int


class Station(NamedTuple):
    """What an inbox needs of the daemon that it lives in. `admit` gives a refusal, or what to call on leaving."""

    send: Callable[[bytes, Peer], None]
    admit: Callable[[Peer, int], str | Callable[[], None]]
    key: bytes | None
    radio: Radio | None


@dataclass(eq=False)
class _Incoming:
    offer: Offer
    camera: Camera
    is_saving: bool = False
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    task: "asyncio.Task[None]" = field(init=False)


class Inbox:
    def __init__(self, folder: Path, limits: Limits) -> None:
        make_folder(folder)
        self.on_saved: Callable[[str, Path, bool], None] = lambda fingerprint, path, complete: None
        self.path = folder
        self._output, self._limits, self._renderer = OutputFolder(folder), limits, Renderer(limits.pixels)
        self._cameras: OrderedDict[bytes, Camera] = OrderedDict()  # by session
        self._routes: OrderedDict[tuple[str, str], Remembered] = OrderedDict()
        self._incoming: dict[bytes, _Incoming] = {}  # by offer
        self._answers: OrderedDict[bytes, Status] = OrderedDict()
        self._by_transfer: dict[bytes, Camera] = {}

    def attach(self, station: Station) -> None:
        self._station = station

    async def close(self) -> None:
        await cancel(*(incoming.task for incoming in self._incoming.values()))
        self._renderer.close()

    def receive(self, message: Message, size: int, peer: Peer, now: float) -> bool:
        """Whether it was of use."""
        if isinstance(message, Offer):
            self._on_offer(message, self._camera(message, peer, now), size, peer, now)
            return True
        if isinstance(message, Request) or not (camera := self._by_transfer.get(message.transfer[:SESSION_BYTES])):
            return False
        too_long = isinstance(message, Piece) and message.info and message.info.length > self._limits.picture_bytes
        return not too_long and camera.take(message, size, peer, now)

    def _camera(self, offer: Offer, peer: Peer, now: float) -> Camera:
        session, cameras = offer.transfer[:SESSION_BYTES], self._cameras
        while cameras and (
            len(cameras) > _REMEMBERED or now - next(iter(cameras.values())).heard_at > _QUIET_CAMERA_SECONDS
        ):
            cameras.popitem(last=False)
        if session not in cameras:
            station, remembered = self._station, self._routes.get((offer.camera, peer.address[0]))
            cameras[session] = Camera(offer, peer, station.key, station.radio, remembered, self._limits.rate)
            cameras[session].bind(station.send, self._by_transfer)
        cameras.move_to_end(session)
        return cameras[session]

    def _on_offer(self, offer: Offer, camera: Camera, size: int, peer: Peer, now: float) -> None:
        camera.hear(size, peer, now)
        if answer := self._answers.get(offer.transfer):
            camera.answer(answer)
        elif incoming := self._incoming.get(offer.transfer):
            if incoming.is_saving:
                camera.answer(Status(offer.transfer, 0, Code.CODING))
            else:
                camera.prompt(offer.handle, now)
        elif offer.length > (most := self._limits.picture_bytes):
            text = f"{show_bytes(offer.length)} is over the inbox's limit of {show_bytes(most)} a picture"
            self._conclude(offer, camera, Code.BAD_REQUEST, text=text)
        elif isinstance(leave := self._station.admit(peer, offer.length), str):
            self._conclude(offer, camera, Code.BUSY, text=leave)
        else:
            # A restarted camera offers again what its last run left hanging.
            earlier = [each for each in self._incoming.values() if _name(each.offer) == _name(offer)]
            incoming = self._incoming[offer.transfer] = _Incoming(offer, camera)
            incoming.task = asyncio.create_task(self._take(incoming, earlier))
            incoming.task.add_done_callback(lambda task: leave())
            incoming.task.add_done_callback(lambda task: self._incoming.pop(offer.transfer))

    async def _take(self, incoming: _Incoming, earlier: list[_Incoming]) -> None:
        offer, camera = incoming.offer, incoming.camera
        for each in (same := [each for each in earlier if each.offer.origin == offer.origin]):
            each.stop.set()
        if same:
            await asyncio.wait([each.task for each in same])
        try:
            with one_picture(OSError):
                complete = await self._fetch(incoming)
            if complete is not None:
                self._conclude(offer, camera, Code.STORED, value=complete)
        except (FormatError, ImageError) as error:
            self._conclude(offer, camera, Code.BAD_PICTURE, text=f"the inbox cannot take it: {error}")
        except (TransferError, NothingToShowError):
            pass  # the camera will offer it again
        except (StillwireError, OSError) as error:
            log.warning("inbox: %s", error)
            self._conclude(
                offer, camera, Code.BUSY, text=f"the inbox cannot store it: {reason(error).rpartition(': ')[2]}"
            )
        self._routes[offer.camera, camera.peer.address[0]] = camera.route.remembered
        if len(self._routes) > _REMEMBERED:
            self._routes.popitem(last=False)

    async def _fetch(self, incoming: _Incoming) -> bool | None:
        """Whether all of it is stored. None if less is than was offered."""
        offer, camera, name = incoming.offer, incoming.camera, _name(incoming.offer)
        label = Label(digest(offer.camera, offer.name, offer.origin), "1", f"{offer.picture_id:08x}")
        find_original = partial(self._output.find_original, name, partial(_has_origin, offer))
        if offer.is_original and await asyncio.to_thread(find_original) is not None:
            return True
        shown_name = preview_name(name) if offer.is_original else name
        if held := await asyncio.to_thread(self._output.find, shown_name, label.fingerprint):
            complete = bool(held.quality.complete) and (held.label == label or held.quality.coded_bytes >= offer.length)
            if complete or offer.preview:
                return complete
        free = (await asyncio.to_thread(shutil.disk_usage, self._output.path)).free
        if free < self._limits.free_bytes + min(_DISK_PER_BYTE * offer.length, 3 * self._limits.picture_bytes):
            raise StillwireError("its disk is full")

        async def keep(rendered: Rendered, restored: bool = False) -> None:
            if rendered.original:
                kept = await asyncio.to_thread(self._output.keep_original, name, label, rendered.original)
            else:
                kept = await asyncio.to_thread(self._output.keep, shown_name, label, rendered, restored)
            self.on_saved(label.fingerprint, kept.path, rendered.complete)

        async def on_the_way(rendered: Rendered) -> None:
            if not incoming.is_saving:
                await keep(rendered)

        def on_received(transports: Transports, cut: BaseException | None) -> None:
            incoming.is_saving = True

        stored = StoredPicture(label.fingerprint, label.coding, Spec(), self._output.path / _PARTS)
        async with stored.assembly() as assembly:
            query = Query(Want.PICTURE, offer.handle, Spec(packet_size=camera.packet_size, original=offer.is_original))
            manner = Manner(offer.preview, offer.preview or camera.is_busy)
            transports = Transports(camera, query, TransportOptions("udp"), assembly, manner=manner)
            options = Options(restore=not offer.preview and len(self._incoming) <= _BACKLOG)
            observer = Observer(None, on_the_way, incoming.stop, on_received, SAVE_SECONDS)
            try:
                result = await Fetch(transports, self._renderer, options, observer, time.monotonic()).run()
            except NothingToShowError:
                result = None
        if not result:
            return False if offer.preview and assembly.satisfied else None
        if result.complete and not (assembly.stream and stream_id(assembly.stream.data) == offer.picture_id):
            raise FormatError("it is not the picture that was offered")
        await keep(result._rendered, options.restore and result.complete)
        if result.complete:
            log.info("stored %r", name)
            await asyncio.to_thread(stored.forget)
        return result.complete if assembly.satisfied else None

    def _conclude(self, offer: Offer, camera: Camera, code: Code, value: int = 0, text: str = "") -> None:
        if text:
            log.info("refused %r: %s", _name(offer), text)
        answer = self._answers[offer.transfer] = Status(offer.transfer, 0, code, offer.picture_id, value, text=text)
        if len(self._answers) > _REMEMBERED:
            self._answers.popitem(last=False)
        camera.answer(answer)


def _has_origin(offer: Offer, path: Path) -> bool:
    with open(path, "rb") as file:
        return origin_of(hashlib.file_digest(file, "sha256").digest()) == offer.origin


def _name(offer: Offer) -> str:
    folder = offer.camera.replace("/", "_").replace("\\", "_")
    return f"{folder if folder.strip('.- ') else 'camera'}/{offer.name}"
