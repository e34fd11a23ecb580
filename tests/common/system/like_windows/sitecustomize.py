"""On PYTHONPATH, this takes from Python what Windows lacks, and tells Stillwire alone that it is on Windows."""

import asyncio
import builtins
import ctypes
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path


def unsupported(*arguments, **keywords):
    raise NotImplementedError


class WindowsSys:
    platform = "win32"

    def __getattr__(self, name):
        return getattr(sys, name)


def import_as_on_windows(name, importer=None, *rest, real=builtins.__import__, **keywords):
    if (importer or {}).get("__name__", "").startswith("stillwire"):
        if name in ("fcntl", "resource", "termios", "pty", "pwd", "uvloop"):
            raise ModuleNotFoundError(f"No module named '{name}'")
        if name == "sys":
            return WindowsSys()
    return real(name, importer, *rest, **keywords)


def only_when_closed(rename):
    def checked(source, *rest, **keywords):
        if any(link.resolve() == Path(source).resolve() for link in Path("/proc/self/fd").iterdir()):
            raise PermissionError(13, "The file is being used by another process")
        return rename(source, *rest, **keywords)

    return checked


class Popen(subprocess.Popen):
    def __init__(self, *arguments, **keywords):
        assert not keywords.keys() & {"process_group", "start_new_session", "preexec_fn"}
        super().__init__(*arguments, **keywords)


def load_library(name, *rest, real=ctypes.CDLL.__init__, **keywords):
    if rest[0] is None and sys._getframe(1).f_globals["__name__"].startswith("stillwire"):
        raise TypeError("argument of type 'NoneType' is not iterable")
    real(name, *rest, **keywords)


for module, names in (
    (os, "fork nice O_NOFOLLOW O_DIRECTORY O_NONBLOCK"),
    (signal, "SIGURG SIGHUP"),
    (socket, "SO_REUSEPORT SO_BINDTODEVICE IPV6_RECVPKTINFO IPV6_PKTINFO TCP_INFO"),
):
    for name in names.split():
        delattr(module, name)
builtins.__import__ = import_as_on_windows
ctypes.CDLL.__init__ = load_library
os.replace = only_when_closed(os.replace)
socket.socket.recvmsg = socket.socket.sendmsg = unsupported
subprocess.Popen, subprocess.CREATE_NEW_PROCESS_GROUP, subprocess.CREATE_NO_WINDOW = Popen, 0, 0
asyncio.SelectorEventLoop.add_reader = asyncio.SelectorEventLoop.add_signal_handler = unsupported
