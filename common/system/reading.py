"""Opening files in a folder that others write to."""

import enum
import os
import signal
import stat
import sys
import time
from typing import BinaryIO

from .mounts import is_remote

_SETTLE_SECONDS = 0.3
WRITER_PAUSE_SECONDS = 10.0  # the longest that a writer is expected to make


class Writer(enum.Enum):
    """What is known of the program that wrote a file."""

    DONE = enum.auto()
    BUSY = enum.auto()
    SILENT = enum.auto()  # it wrote lately, and the system does not say whether it has closed the file


def writer_of(descriptor: int, folder: str) -> Writer:
    """Of a file in that folder that is open here for reading."""
    if sys.platform == "linux":
        import fcntl

        try:
            # A read lease is refused while anyone has the file open to write.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the default, SIGIO, would kill us
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
            return Writer.DONE
        except BlockingIOError:
            if not is_remote(folder):  # NFS and SMB refuse whenever their server has not lent them the file
                return Writer.BUSY
        except OSError:
            pass  # not our file, or a file system without leases
    age = abs(time.time() - os.fstat(descriptor).st_mtime)
    return Writer.BUSY if age < _SETTLE_SECONDS else Writer.SILENT if age < WRITER_PAUSE_SECONDS else Writer.DONE


def change_time_ns(status: os.stat_result) -> int:
    """0 on Windows, where the field is a creation time, or not, depending on the call and the Python version."""
    return 0 if sys.platform == "win32" else status.st_ctime_ns


def open_inside(root: str, path: str) -> BinaryIO:
    """Following no link on the way, so that one swapped in after the check cannot lead outside."""
    if sys.platform == "win32":
        return _open_then_check(os.path.join(root, *path.split("/")))
    descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    try:
        for part in path.split("/"):
            # Non-blocking, since opening a named pipe would otherwise wait for a writer.
            inner = os.open(part, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=descriptor)
            os.close(descriptor)
            descriptor = inner
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise FileNotFoundError("not a file")
    except OSError:
        os.close(descriptor)
        raise
    return open(descriptor, "rb")


def _open_then_check(path: str) -> BinaryIO:
    file = open(path, "rb")  # noqa: SIM115 - the caller closes it
    try:
        opened = os.fstat(file.fileno())
        direct = os.path.realpath(path) == path and os.path.samestat(opened, os.stat(path))
        if not direct or not stat.S_ISREG(opened.st_mode):
            raise FileNotFoundError("not a file")
    except OSError:
        file.close()
        raise
    return file
