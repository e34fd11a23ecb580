"""The stream of bytes to a modem: a serial port, or TCP to a TNC. One that goes away is waited for."""

import asyncio
import errno
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress

import serialx

from ..errors import TransferError, reason
from ..system.runtime import cancel
from ..system.sockets import notice_dead_peer
from ..system.terminals import settings_kept
from .address import parse_endpoint
from .link import Handlers
from .radio_address import Radio

_RETRY_SECONDS, _CONNECT_SECONDS, _CLOSE_SECONDS = 0.5, 10.0, 5.0
_MOST_BUFFERED = 1 << 16

logging.getLogger("serialx").addHandler(logging.NullHandler())


class _Stream(asyncio.Protocol):
    def __init__(self, on_bytes: Callable[[bytes], None]) -> None:
        self.lost, self._on_bytes = asyncio.Event(), on_bytes

    def data_received(self, data: bytes) -> None:
        self._on_bytes(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost.set()


class Modem:
    def __init__(self, radio: Radio, on_bytes: Callable[[bytes], None], handlers: Handlers) -> None:
        self._radio, self._on_bytes, self._handlers = radio, on_bytes, handlers
        self._settings, self._stream = ExitStack(), _Stream(on_bytes)
        self._transport: asyncio.Transport | None = None

    async def open(self) -> None:
        try:
            await self._connect()
        except (OSError, serialx.SerialException) as error:
            trouble = f"cannot open {self._radio}: {port_trouble(error, not self._radio.baud)}"
            if not self._handlers.is_patient or os.path.isfile(self._radio.port) or os.path.isdir(self._radio.port):
                raise TransferError(trouble) from None
            self._handlers.on_notice(f"{trouble}; waiting for it")
            self._stream.lost.set()
        self._watching = asyncio.create_task(self._watch())

    @property
    def ready(self) -> bool:
        transport = self._transport
        return bool(transport and not transport.is_closing() and transport.get_write_buffer_size() < _MOST_BUFFERED)

    def write(self, data: bytes) -> bool:
        with suppress(OSError):
            if self._transport and self.ready:
                self._transport.write(data)
                return not self._transport.is_closing()
        return False

    async def aclose(self) -> None:
        await cancel(self._watching)
        with self._settings, suppress(TimeoutError):
            if self._transport:
                self._transport.close()
            await asyncio.wait_for(self._stream.lost.wait(), _CLOSE_SECONDS)

    async def _connect(self) -> None:
        loop, radio, stream = asyncio.get_running_loop(), self._radio, _Stream(self._on_bytes)
        transport: asyncio.Transport
        with ExitStack() as settings:
            if radio.baud:
                settings.enter_context(settings_kept(radio.port))
                transport, _ = await serialx.create_serial_connection(loop, lambda: stream, radio.port, radio.baud)
            else:
                async with asyncio.timeout(_CONNECT_SECONDS):
                    transport, _ = await loop.create_connection(lambda: stream, *parse_endpoint(radio.port))
                notice_dead_peer(transport.get_extra_info("socket"))
            self._transport, self._stream, self._settings = transport, stream, settings.pop_all()

    async def _watch(self) -> None:
        while True:
            await self._stream.lost.wait()
            self._settings.close()  # or the port would come back under another name
            if was_there := bool(self._transport):
                self._handlers.on_notice(f"{self._radio} has gone; waiting for it")
            while self._stream.lost.is_set():
                await asyncio.sleep(_RETRY_SECONDS)
                with suppress(OSError, serialx.SerialException):
                    await self._connect()
            self._handlers.on_notice(f"{self._radio} is {'back' if was_there else 'open'}")
            self._handlers.on_change()


def port_trouble(error: Exception, over_tcp: bool = False) -> str:
    """The cause, and what to do about it."""
    if over_tcp:
        return f"{reason(error).lower()}; start the TNC, and check its KISS port"
    return {
        errno.ENOENT: "there is no such port; plug the modem in, and check its name (ls /dev/tty*, or Device Manager)",
        errno.EBUSY: "another program is using it; close that (fuser names it)",
        errno.EACCES: "permission denied; join the port's group (usermod -aG dialout $USER) and log in again, "
        "or on Windows close the program that has it",
    }.get(getattr(error, "errno", None) or 0, reason(error))
