"""Reading the list of what was sent that release 1.1's `put --watch` kept. It is left as it is. This blocks."""

import enum
import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...common.binary import text_bytes
from ...common.system.database import state_folder
from ..sources.folder import FileVersion


class Stage(enum.Enum):
    PREVIEWED = "p"
    DELIVERED = "d"
    SKIPPED = "s"


def ledger_path(to: str, camera: str, folders: Iterable[Path]) -> Path:
    owner = "\0".join([to, camera, *sorted(os.path.realpath(folder) for folder in folders)])
    return state_folder() / f"{hashlib.sha256(text_bytes(owner)).hexdigest()[:32]}.sent"


class Ledger:
    """One that cannot be read is empty."""

    def __init__(self, path: Path | None) -> None:
        self.exists, self.written_ns, self._stages = bool(path and os.path.lexists(path)), 0, dict[str, Stage]()
        with suppress(OSError):
            if path:
                lines = re.findall(r"^([0-9a-f]{24}) ([pds])$", path.read_text("ascii", "replace"), re.MULTILINE)
                self._stages, self.written_ns = {key: Stage(stage) for key, stage in lines}, path.stat().st_mtime_ns

    def stage(self, version: FileVersion) -> Stage | None:
        """It knew a file by name, size and date alone, so it says nothing of one that has been touched since."""
        if not self._stages or version.changed_ns > self.written_ns:
            return None
        described = f"{version.name}\0{version.size}\0{version.modified_ns}"
        return self._stages.get(hashlib.sha256(text_bytes(described)).hexdigest()[:24])
