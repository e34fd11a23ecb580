"""Serial ports that are read and written as files. The system takes each for a person's terminal."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, BinaryIO


def is_own_terminal(file: IO[Any]) -> bool:
    if not file.isatty():
        return False
    if sys.platform == "win32":
        return True
    device = os.fstat(file.fileno()).st_rdev
    sharing = {stream for stream in range(3) if os.isatty(stream) and os.fstat(stream).st_rdev == device}
    if 2 in sharing or sharing == {0, 1}:
        return True
    with suppress(OSError):
        # A session's leader, such as a service, gets any port that is opened for it as its terminal.
        return os.tcgetpgrp(file.fileno()) > 0 and os.getsid(0) != os.getpid()
    return False


def open_plainly(path: str | os.PathLike[str], mode: str) -> BinaryIO:
    """A port neither becomes our terminal nor waits for a carrier."""

    def opener(name: str, flags: int) -> int:
        if sys.platform == "win32" or not stat.S_ISCHR(os.stat(name).st_mode):
            return os.open(name, flags)
        descriptor = os.open(name, flags | os.O_NOCTTY | os.O_NONBLOCK)
        os.set_blocking(descriptor, True)
        return descriptor

    file: Any = open(path, mode, opener=opener)  # noqa: SIM115 - the caller closes it
    return file


@contextmanager
def raw_mode(file: IO[Any]) -> Iterator[None]:
    """Bytes pass unchanged and are not echoed, at the speed that was set. Anything but a port is left alone."""
    if sys.platform == "win32" or not file.isatty() or is_own_terminal(file):
        yield
        return
    import termios

    with _restored(file.fileno()):
        _, _, control, _, *speeds, characters = termios.tcgetattr(file)
        characters[termios.VMIN], characters[termios.VTIME] = 1, 0
        control = control & ~termios.CSIZE | termios.CS8 | termios.CREAD | termios.CLOCAL
        termios.tcsetattr(file, termios.TCSANOW, [0, 0, control, 0, *speeds, characters])
        yield


@contextmanager
def settings_kept(path: str) -> Iterator[None]:
    """For a port that a library is about to set up in its own way."""
    if sys.platform == "win32":
        yield
        return
    with open_plainly(path, "rb") if stat.S_ISCHR(os.stat(path).st_mode) else open(os.devnull, "rb") as file:
        if not file.isatty():
            raise OSError("it is not a serial port")
        with _restored(file.fileno()):
            yield


@contextmanager
def _restored(descriptor: int) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import termios

    before = termios.tcgetattr(descriptor)
    try:
        yield
    finally:
        with suppress(termios.error):  # it was unplugged
            if termios.tcgetattr(descriptor) != before:
                termios.tcsetattr(descriptor, termios.TCSADRAIN, before)
