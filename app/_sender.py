"""The public sender."""

import asyncio
import os
from typing import Any, Self

from stillwire.common.binary import text_bytes
from stillwire.common.errors import UsageError
from stillwire.common.links.address import DEFAULT_PORT, Endpoint, parse_address
from stillwire.common.links.radio_address import names_radio
from stillwire.common.pictures.sources import Source, held_copy
from stillwire.common.wire.key_file import KeyFile, read_shared_key
from stillwire.common.wire.messages import MAX_NAME_BYTES
from stillwire.sender.settings import Settings
from stillwire.sender.sources.folder import Frame
from stillwire.service import Folder, Service


class Sender:
    """Serves the pictures in `folder`, and any that are published, while its `async with` block runs.

    Further keywords are the settings of `stillwire serve`, such as `rate="2Mbit"` or `cache_size="1GB"`.
    """

    def __init__(
        self,
        folder: Folder = None,
        host: str = "127.0.0.1",
        port: int = DEFAULT_PORT,
        *,
        key_file: KeyFile = None,
        secret_file: KeyFile = None,
        inbox: Folder = None,
        **settings: Any,
    ) -> None:
        if not isinstance(port, int) or not 0 <= port <= 65535:
            raise UsageError(f"{port!r} is not a port from 0 to 65535")
        key = read_shared_key(key_file)
        self._endpoint = parse_address(host) if names_radio(host) else Endpoint(host.strip("[]"), port)
        secret = read_shared_key(secret_file) or key or os.urandom(32)
        self._service = Service(folder, inbox, chosen := Settings.from_keywords(**settings), key, secret)
        self._drain_seconds = chosen.drain_timeout
        self._daemon = self._service.daemon

    @property
    def port(self) -> int:
        """The UDP and TCP port, which is known once started if 0 was asked for. A radio has none: 0."""
        return self._endpoint.port if isinstance(self._endpoint, Endpoint) else 0

    def publish(self, name: str, frame: Source, *, bgr: bool = False) -> None:
        """Serve a copy of `frame` as `name`, in place of the last. It is coded only when asked for."""
        if not name or "\0" in name or len(text_bytes(name)) > MAX_NAME_BYTES:
            raise UsageError(f"{name!r} cannot be a picture's name")
        self._service.frames[name] = Frame(name, held_copy(frame, bgr))
        self._daemon.notice_change()

    async def __aenter__(self) -> Self:
        await self._service.start(self._endpoint)
        self._endpoint = self._daemon.endpoint
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            await asyncio.wait_for(self._service.hook.finish(), self._drain_seconds)
        except TimeoutError:
            pass  # closing says what was left
        finally:
            await self._service.close()
