"""Being called when a socket can be read, on any event loop."""

import asyncio
import select
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

_STOP_CHECK_SECONDS = 0.1


def watch_readable(watched: socket.socket, callback: Callable[[], None]) -> Callable[[], object]:
    """Returns the function that ends the watch. Call it before closing the socket."""
    loop = asyncio.get_running_loop()
    if sys.platform == "linux":
        return _watch_through_epoll(loop, watched, callback)
    try:
        loop.add_reader(watched, callback)
    except NotImplementedError:  # Windows' default loop
        return _watch_from_thread(loop, watched, callback)
    return lambda: loop.remove_reader(watched)


if sys.platform == "linux":

    def _watch_through_epoll(
        loop: asyncio.AbstractEventLoop, watched: socket.socket, callback: Callable[[], None]
    ) -> Callable[[], None]:
        """uvloop drops a reader for good when epoll reports an error, as it does for an ICMP refusal.

        Adding it again after each error would miss one that a send took first. An epoll of the socket's own only
        ever becomes readable. Elsewhere kqueue reports such an error as readable anyway.
        """
        shield = select.epoll()
        shield.register(watched, select.EPOLLIN)
        try:
            loop.add_reader(shield.fileno(), callback)
        except BaseException:
            shield.close()
            raise

        def stop() -> None:
            loop.remove_reader(shield.fileno())
            shield.close()

        return stop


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
