"""Being called when a socket can be read, on any event loop."""

import asyncio
import select
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

_STOP_CHECK_SECONDS = 0.1


def watch_readable(watched: socket.socket, callback: Callable[[], None]) -> Callable[[], object]:
    """Returns the function that ends the watch. Call it before closing the socket."""
    loop = asyncio.get_running_loop()
    try:
        loop.add_reader(watched, callback)
    except NotImplementedError:  # Windows' default loop
        return _watch_from_thread(loop, watched, callback)
    return lambda: loop.remove_reader(watched)


def _watch_from_thread(
    loop: asyncio.AbstractEventLoop, watched: socket.socket, callback: Callable[[], None]
) -> Callable[[], None]:
    stopped, handled = threading.Event(), threading.Event()

    def handle() -> None:
        try:
            if not stopped.is_set():
                callback()
        finally:
            handled.set()

    def wait() -> None:
        with suppress(OSError, ValueError, RuntimeError):  # the socket or the loop was closed
            while not stopped.is_set():
                if select.select([watched], [], [], _STOP_CHECK_SECONDS)[0]:
                    handled.clear()
                    loop.call_soon_threadsafe(handle)
                    while not handled.wait(_STOP_CHECK_SECONDS) and not stopped.is_set():
                        pass

    threading.Thread(target=wait, name="stillwire-socket", daemon=True).start()
    return stopped.set
