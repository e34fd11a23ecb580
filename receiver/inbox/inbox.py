"""Taking what cameras offer. Each picture is fetched as `get` would, back along the path that its offer came by.

Invariants:
- A camera is told that a picture is stored only once it is safely on disk.
- An address is sent at most three times the bytes that came from it.
"""

import asyncio
import logging
import os
import time
from collections import OrderedDict
from collections.abc import Callable, Collection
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
from ...common.pictures.file_names import camera_folder
from ...common.pictures.picture import Rendered
from ...common.references.reference import MissingReference
from ...common.schemes.predicted import Basis
from ...common.spec import LOOKS, MAX_CODED_BYTES, Spec
from ...common.system.database import IndexUnusable
from ...common.system.datagrams import Peer
from ...common.system.files import make_folder
from ...common.system.runtime import cancel, to_thread_to_the_end
from ...common.units import show_bytes
from ...common.wire.camera_key import camera_tag
from ...common.wire.messages import Code, Message, Query, Request, Status, Want
from ...common.wire.offer import SESSION_BYTES, Holding, Offer, Purpose
from ...common.wire.overlap import PREVIEW_BYTES
from ...common.wire.segments import Piece
from ...common.wire.stream import stream_id
from ..client.fetch import Fetch, Observer
from ..client.mirror import SAVE_SECONDS
from ..client.options import Options
from ..client.transports import Manner, TransportOptions, Transports
from ..display.renderer import Renderer
from ..transfer.floor import Floor
from ..transfer.route import Remembered
from .camera import Camera
from .store import DiskFull, Store, full_name, owner_of

log = logging.getLogger("stillwire.sender")

_REMEMBERED, _QUIET_CAMERA_SECONDS = 4096, 120.0
_BACKLOG = 4  # with more pictures than this on their way, restoration is skipped


class Limits(NamedTuple):
    picture_bytes: int
    pixels: int
    rate: float | None  # bits a second, from each camera
    free_bytes: int
    revoked: Collection[str] = ()  # cameras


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
    is_saving: bool = True  # or otherwise busy with the disk
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    task: "asyncio.Task[None]" = field(init=False)


class Inbox:
    def __init__(self, folder: Path, limits: Limits, saved_format: str = "png") -> None:
        make_folder(folder)
        self.on_saved: Callable[[str, str], None] = lambda owner, picture: None
        self.on_finished: Callable[[Path], None] = lambda path: None
        self.path = folder
        self.store, self._limits = Store(folder, limits.free_bytes, saved_format), limits
        self._renderer, self._revoked = Renderer(limits.pixels), set(map(camera_folder, limits.revoked))
        self._openings: dict[str, asyncio.Future[None]] = {}
        self._cameras: OrderedDict[bytes, Camera] = OrderedDict()  # by session
        self._routes: OrderedDict[tuple[str, str], Remembered] = OrderedDict()
        self._incoming: dict[bytes, _Incoming] = {}  # by offer
        self._answers: OrderedDict[bytes, Status] = OrderedDict()
        self._by_transfer: dict[bytes, Camera] = {}
        self._floor = Floor()

    def attach(self, station: Station) -> None:
        self._station = station

    async def close(self) -> None:
        await cancel(*(incoming.task for incoming in self._incoming.values()))
        self._renderer.close()
        await asyncio.to_thread(self.store.close)

    def receive(self, message: Message, size: int, peer: Peer, now: float) -> bool:
        """Whether it was of use."""
        if isinstance(message, Offer):
            if objection := self._objection(message, peer):
                refusal = Status(message.transfer, 0, Code.NO_INBOX, text=objection)
                self._station.send(refusal.to_bytes(), peer)
            else:
                self._on_offer(message, self._camera(message, peer, now), size, peer, now)
            return True
        if isinstance(message, Status) and message.code == Code.SENDING:  # its fetch may be over already
            self._floor.release()
        if isinstance(message, Request) or not (camera := self._by_transfer.get(message.transfer[:SESSION_BYTES])):
            return False
        too_long = isinstance(message, Piece) and message.info and message.info.length > self._limits.picture_bytes
        return not too_long and camera.take(message, size, peer, now)

    def _objection(self, offer: Offer, peer: Peer) -> str:
        if peer.camera and peer.camera != camera_tag(self._station.key or b"", offer.camera):
            return "this key cannot push under that name"
        return "this camera is revoked" * (owner_of(offer) in self._revoked)

    def _camera(self, offer: Offer, peer: Peer, now: float) -> Camera:
        session, cameras = peer.camera + offer.transfer[:SESSION_BYTES], self._cameras
        while cameras and (
            len(cameras) > _REMEMBERED or now - next(iter(cameras.values())).heard_at > _QUIET_CAMERA_SECONDS
        ):
            cameras.popitem(last=False)
        if session not in cameras:
            station, remembered = self._station, self._routes.get((offer.camera, peer.address[0]))
            cameras[session] = Camera(
                offer, peer, station.key, station.radio, self._floor, remembered, self._limits.rate
            )
            cameras[session].bind(station.send, self._by_transfer)
        cameras.move_to_end(session)
        return cameras[session]

    def _on_offer(self, offer: Offer, camera: Camera, size: int, peer: Peer, now: float) -> None:
        camera.hear(size, peer, now)
        if offer.transfer in self._answers or offer.transfer in self._incoming:
            camera.after_backing_off(partial(self._answer_again, offer, camera))
        elif offer.length > (most := self._limits.picture_bytes):
            text = f"{show_bytes(offer.length)} is over the inbox's limit of {show_bytes(most)} a picture"
            self._refuse(offer, camera, Code.BAD_REQUEST, text)
        elif isinstance(leave := self._station.admit(peer, offer.length), str):
            self._refuse(offer, camera, Code.BUSY, leave)
        else:
            # A restarted camera offers again what its last run left hanging.
            earlier = [each for each in self._incoming.values() if _subject(each.offer) == _subject(offer)]
            incoming = self._incoming[offer.transfer] = _Incoming(offer, camera)
            incoming.task = asyncio.create_task(self._take(incoming, earlier))
            incoming.task.add_done_callback(lambda task: leave())
            incoming.task.add_done_callback(lambda task: self._incoming.pop(offer.transfer))

    def _answer_again(self, offer: Offer, camera: Camera) -> None:
        if answer := self._answers.get(offer.transfer):
            camera.answer(answer)
        elif (incoming := self._incoming.get(offer.transfer)) and incoming.is_saving:
            camera.answer(Status(offer.transfer, 0, Code.CODING))
        else:
            camera.prompt(offer.handle, time.monotonic())

    async def _take(self, incoming: _Incoming, earlier: list[_Incoming]) -> None:
        offer, camera = incoming.offer, incoming.camera
        for each in earlier:
            each.stop.set()
        if earlier:
            await asyncio.wait([each.task for each in earlier])
        try:
            with one_picture(OSError):
                await self._open_account(offer)
                if answer := await self._answer(incoming):
                    self._conclude(offer, camera, Code.STORED, *answer)
        except (FormatError, ImageError) as error:
            self._refuse(offer, camera, Code.BAD_PICTURE, f"the inbox cannot take it: {error}")
        except (TransferError, NothingToShowError):
            pass  # the camera will offer it again
        except (StillwireError, OSError) as error:
            log.warning("cannot store %r: %s", full_name(offer), error)
            stops_all = isinstance(error, IndexUnusable) or (isinstance(error, DiskFull) and error.for_all)
            cause = reason(error).rpartition(": ")[2].replace(f"{self.path}{os.sep}", "")
            text = f"the inbox cannot {'keep its index' if isinstance(error, IndexUnusable) else 'store it'}: {cause}"
            self._conclude(offer, camera, Code.BUSY, not stops_all, text)
        self._routes[offer.camera, camera.peer.address[0]] = camera.route.remembered
        if len(self._routes) > _REMEMBERED:
            self._routes.popitem(last=False)

    async def _open_account(self, offer: Offer) -> None:
        """It may take long, so a camera's offers share one thread for it."""
        if not (opening := self._openings.get(owner := owner_of(offer))):
            opening = self._openings[owner] = asyncio.ensure_future(asyncio.to_thread(self.store.open_account, owner))
            opening.add_done_callback(lambda _: self._openings.pop(owner))
            opening.add_done_callback(lambda done: done.cancelled() or done.exception())  # nobody may wait any more
        await asyncio.shield(opening)

    async def _answer(self, incoming: _Incoming) -> tuple[Holding, str] | None:
        """With the receipt. None if less has come than was offered."""
        offer, store = incoming.offer, self.store
        purpose = offer.note.purpose if offer.note else Purpose.OFFER
        if Purpose.is_failure(purpose):
            cause = Purpose(purpose).name.lower()
            log.warning("the camera cannot send %r: %s", full_name(offer), cause)
        holding = await asyncio.to_thread(store.holding, offer)
        if (
            is_needed := purpose == Purpose.OFFER
            and holding != Holding.WHOLE
            and not (offer.preview and holding == Holding.PREVIEW)
        ):
            try:
                fetched = await self._fetch(incoming, await asyncio.to_thread(store.basis, offer))
            except MissingReference:
                fetched = Holding.NOTHING
            if fetched is None:
                return None
            holding = fetched
        receipt = await asyncio.to_thread(store.conclude, offer, holding, not is_needed)
        return None if receipt is None else (holding, receipt)

    async def _fetch(self, incoming: _Incoming, basis: Basis) -> Holding | None:
        offer, camera, store = incoming.offer, incoming.camera, self.store
        await asyncio.to_thread(store.check_room, offer)

        async def keep(rendered: Rendered, restored: bool = False) -> None:
            kept = await to_thread_to_the_end(store.keep, offer, rendered, restored)
            if kept.path and kept.improved:
                self.on_saved(owner_of(offer), offer.origin.hex())
                if rendered.complete:
                    self.on_finished(kept.path)

        async def on_the_way(rendered: Rendered) -> None:
            if not incoming.is_saving and not rendered.complete:  # a whole one is checked first
                await keep(rendered)

        def on_received(transports: Transports, cut: BaseException | None) -> None:
            incoming.is_saving = True

        stored = store.parts(offer)
        async with stored.assembly() as assembly:
            limit = offer.note.preview_bytes if offer.note else 0
            assembly.most_preview_bytes = limit = limit and min(max(limit, PREVIEW_BYTES), MAX_CODED_BYTES)
            readable = Spec(packet_size=camera.packet_size, size=limit, original=offer.is_original, tune=LOOKS)
            query = Query(Want.PICTURE, offer.handle, readable)
            manner = Manner(offer.preview, among_others=True)  # nobody waits for it, and every byte is paid for
            transports = Transports(camera, query, TransportOptions("udp"), assembly, manner=manner)
            options = Options(restore=not offer.preview and len(self._incoming) <= _BACKLOG, any_original=True)
            observer, incoming.is_saving = Observer(None, on_the_way, incoming.stop, on_received, SAVE_SECONDS), False
            camera.expected[offer.handle] = offer.picture_id
            refer = partial(store.keep_reference, offer) if offer.note and offer.note.held else None
            try:
                result = await Fetch(
                    transports, self._renderer, options, observer, time.monotonic(), basis, refer
                ).run()
            except MissingReference:
                await asyncio.to_thread(store.drop_references, offer, basis)
                raise
            except NothingToShowError:
                result = None
            finally:
                camera.expected.pop(offer.handle, None)
        if not result:
            return Holding.PREVIEW if offer.preview and assembly.satisfied else None
        if result.complete and not (assembly.stream and stream_id(assembly.stream.data) == offer.picture_id):
            raise FormatError("it is not the picture that was offered")
        await keep(result._rendered, options.restore and result.complete)
        if result.complete:
            log.info("stored %r", full_name(offer))
            # A self-contained stream stays for as long as there is room, so that a request can continue it.
            if not offer.note or offer.note.exact or offer.is_original or result._rendered.references:
                await asyncio.to_thread(stored.forget)
        return Holding(result.complete) if assembly.satisfied else None

    def _refuse(self, offer: Offer, camera: Camera, code: Code, text: str) -> None:
        log.log(logging.INFO if code == Code.BUSY else logging.WARNING, "refused %r: %s", full_name(offer), text)
        self._conclude(offer, camera, code, 0, text)

    def _conclude(self, offer: Offer, camera: Camera, code: Code, value: int, text: str) -> None:
        answer = self._answers[offer.transfer] = Status(offer.transfer, 0, code, offer.picture_id, value, text=text)
        if len(self._answers) > _REMEMBERED:
            self._answers.popitem(last=False)
        camera.answer(answer)


def _subject(offer: Offer) -> tuple[str, bytes]:
    return offer.camera, offer.origin
