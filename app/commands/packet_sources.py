"""What `decode` reads: files, which end by themselves, and pipes, ports and radios, which may not."""

import asyncio
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from stillwire.commands.terminal import say, warn
from stillwire.common.errors import StillwireError, UsageError, reason
from stillwire.common.framing.packet_file import READ_BYTES, PacketReader
from stillwire.common.links.address import parse_address
from stillwire.common.links.hearing import hearing
from stillwire.common.links.link import Handlers
from stillwire.common.links.modem import port_trouble
from stillwire.common.links.radio_address import names_radio
from stillwire.common.system.terminals import is_own_terminal, open_plainly, raw_mode
from stillwire.receiver.one_way.listener import Listener

_PAUSE_SECONDS = 0.01


class RadioSource:
    is_live = True

    def __init__(self, name: str) -> None:
        self._address = parse_address(name)

    async def feed(self, listener: Listener) -> None:
        handlers = Handlers(lambda arrival: listener.receive(arrival.datagram, time.monotonic()), on_notice=say)
        async with hearing(self._address, None, handlers):
            await asyncio.Event().wait()


class FileSource:
    def __init__(self, name: str, key: bytes | None) -> None:
        self._name, self._label, self._reader = name, "standard input" if name == "-" else name, PacketReader(key)
        self.is_live = not os.path.isfile(sys.stdin.fileno() if name == "-" else name)

    async def feed(self, listener: Listener) -> None:
        """A file with nothing usable in it is only worth a word: a ground station may have heard nothing."""
        try:
            with ExitStack() as stack:
                await self._read_all(listener, self._open(stack))
        except OSError as error:
            cause = port_trouble(error) if self._name.startswith(("/dev/tty", "/dev/serial")) else reason(error)
            raise StillwireError(f"cannot read {self._label}: {cause}") from None
        except asyncio.CancelledError:
            for packet in self._reader.feed(b""):
                listener.add(packet, time.monotonic())
        if not self._reader.found:
            warn(f"{self._label}: {self._reader.why_empty()}")
        elif self._reader.damaged:
            say(f"{self._label}: skipped {self._reader.damaged} damaged packets")

    def _open(self, stack: ExitStack) -> Callable[[], int]:
        """Returns what gives the reading thread a descriptor of its own."""
        if self._name != "-" and Path(self._name).is_fifo():  # opening one waits for a writer
            return partial(os.open, self._name, os.O_RDONLY)
        file = sys.stdin.buffer if self._name == "-" else stack.enter_context(open_plainly(self._name, "rb"))
        stack.enter_context(raw_mode(file))
        return partial(int, os.dup(file.fileno()))

    async def _read_all(self, listener: Listener, opener: Callable[[], int]) -> None:
        pieces: asyncio.Queue[bytes | OSError] = asyncio.Queue(1)
        arguments = asyncio.get_running_loop(), opener, pieces
        threading.Thread(target=_read_in_thread, args=arguments, daemon=True).start()
        piece: bytes | OSError = b"more"
        while piece:
            if isinstance(piece := await pieces.get(), OSError):
                raise piece
            for packet in self._reader.feed(piece):
                listener.add(packet, time.monotonic())
                if self.is_live:
                    listener.make_room()
                while listener.is_behind:
                    await asyncio.sleep(_PAUSE_SECONDS)


def open_source(name: str, key: bytes | None) -> RadioSource | FileSource:
    if name == "-" and is_own_terminal(sys.stdin):
        raise UsageError("name a packet file or a port, or pipe packets in (see 'stillwire decode --help')")
    return RadioSource(name) if names_radio(name) and not os.path.exists(name) else FileSource(name, key)


def _read_in_thread(
    loop: asyncio.AbstractEventLoop, opener: Callable[[], int], pieces: "asyncio.Queue[bytes | OSError]"
) -> None:
    """Not every system's event loop can wait on a pipe or a port."""

    def hand_over(piece: bytes | OSError) -> None:
        if loop.is_closed():
            raise CancelledError
        asyncio.run_coroutine_threadsafe(pieces.put(piece), loop).result()

    with suppress(RuntimeError, CancelledError):
        is_port = False
        try:
            with open(opener(), "rb", buffering=0) as file:
                is_port = file.isatty()
                while piece := file.read(READ_BYTES):
                    hand_over(piece)
        except OSError as error:
            return hand_over(b"" if is_port else error)  # a port that fails was unplugged
        hand_over(b"")
