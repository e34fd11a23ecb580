"""A few bytes kept with a folder, where its file system has extended attributes. This blocks."""

import os
import sys
from contextlib import suppress

_PREFIX = "user.stillwire."


def read_attribute(path: str, name: str) -> bytes:
    with suppress(OSError):
        if sys.platform == "linux":
            return os.getxattr(path, _PREFIX + name)
    return b""


def write_attribute(path: str, name: str, value: bytes) -> None:
    """If it can."""
    with suppress(OSError):
        if sys.platform == "linux":
            os.setxattr(path, _PREFIX + name, value)
