"""The rest that a transmitter still owes, kept across restarts. All of this blocks."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path

from ..binary import text_bytes
from ..system.database import state_folder
from ..system.files import atomic, make_folder
from .radio_address import Radio

_VERSION, _LONGEST_REST = 1, 86400.0


def airtime_path(radio: Radio) -> Path:
    name = hashlib.sha256(text_bytes(f"{radio.port} {radio.callsign}")).hexdigest()[:16]
    return state_folder() / f"airtime-{name}.json"


def read_rest(path: Path, now: float) -> float:
    """Seconds from `now`, a Unix time. If the clock has gone back, none of the rest counts as taken."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        if stored["version"] == _VERSION and 0 <= stored["rest"] <= _LONGEST_REST:
            return float(max(0, stored["rest"] - max(0, now - stored["saved"])))
    return 0.0


def write_rest(path: Path, seconds: float) -> None:
    make_folder(path.parent)
    with atomic(path) as file:
        file.write(json.dumps({"version": _VERSION, "saved": time.time(), "rest": max(0.0, seconds)}).encode())
