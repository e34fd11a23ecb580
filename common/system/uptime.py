"""A clock that nobody can set."""

import time
from contextlib import suppress
from pathlib import Path


def uptime() -> float:
    """Seconds since the system started. On Linux, those spent asleep count too."""
    with suppress(OSError, ValueError, IndexError):
        return float(Path("/proc/uptime").read_text().split()[0])
    return time.monotonic()
