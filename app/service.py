"""A running sender with its inbox, if it has one. `serve` and `stillwire.Sender` both run this."""

import asyncio
import ipaddress
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path

from stillwire.common.errors import StillwireError, UsageError
from stillwire.common.links.address import Address
from stillwire.common.links.dialling import places_of
from stillwire.common.links.radio_address import Radio
from stillwire.common.system.datagrams import Peer
from stillwire.common.system.hook import Hook
from stillwire.common.video.clips import clip_frames, is_still
from stillwire.receiver.inbox.inbox import Inbox, Limits, Station
from stillwire.sender.daemon.daemon import Daemon
from stillwire.sender.settings import Settings
from stillwire.sender.sources.folder import Frame, open_folder

log = logging.getLogger("stillwire.sender")

Folder = str | os.PathLike[str] | None


class Service:
    def __init__(self, folder: Folder, inbox: Folder, settings: Settings, key: bytes | None, secret: bytes) -> None:
        self.frames: dict[str, Frame] = {}
        self._settings, self._key = settings, key
        self._serves_pictures = folder is not None or inbox is None  # an inbox alone needs no coders
        self._single = Path(folder) if folder is not None and os.path.isfile(folder) else None
        limits = Limits(
            settings.inbox_max_bytes, settings.max_pixels, settings.inbox_rate, settings.inbox_min_free, settings.revoke
        )
        if inbox is None and (settings.exec or settings.revoke or settings.format != Settings.format):
            raise UsageError("--format, --exec and --revoke are for an inbox, so they need --inbox")
        self.inbox = None if inbox is None else Inbox(Path(inbox), limits, settings.format)
        self.hook = Hook(None, log.warning)
        self.daemon = Daemon(None if folder is None else open_folder(folder), settings, key, secret, self.frames)

    async def start(self, address: Address, shared: bool = False) -> None:
        daemon = self.daemon
        if self.inbox and not self._key and (self._settings.behind_proxy or not await _is_loopback(address)):
            raise UsageError(f"an inbox on {address} would let anyone write to this disk: give --key-file")
        daemon.times_arrivals = bool(self.inbox)
        await daemon.start(address, shared)
        if self._single and (trouble := await asyncio.to_thread(_trouble_with, self._single)):
            log.warning("%s, so clients will be refused", trouble)
        if self._serves_pictures:
            daemon.resolver.warm_up()
        if self.inbox:
            radio = daemon.endpoint if isinstance(daemon.endpoint, Radio) else None
            self.inbox.attach(Station(daemon.core.send, self._admit, self._key, radio))
            self.hook = Hook(self._settings.exec, log.warning)
            self.inbox.on_finished = self.hook.run
            daemon.core.on_other = self.inbox.receive

    async def close(self) -> None:
        if self.inbox:
            await self.inbox.close()
        self.hook.close()
        await self.daemon.close()

    def _admit(self, peer: Peer, size: int) -> str | Callable[[], None]:
        admission = self.daemon.core.admission
        return admission.admit_push(admission.client_of(peer.address), size, time.monotonic())


def _trouble_with(path: Path) -> str:
    """Of the one file that is served. It may yet be written anew, so this is no error."""
    try:
        with path.open("rb") as file:
            if not is_still(file):
                next(clip_frames(file, str(path)))
    except (StillwireError, OSError) as error:
        return str(error)
    return ""


async def _is_loopback(address: Address) -> bool:
    return not isinstance(address, Radio) and ipaddress.ip_address((await places_of(address))[0].address[0]).is_loopback
