"""What a watching camera has delivered, kept on disk. All of this blocks.

It only saves asking: the inbox knows what it holds. So a line that a power cut tore is just left out.
"""

import enum
import hashlib
import os
import re
import threading
from collections.abc import Iterable
from pathlib import Path

import platformdirs

from ...common.binary import text_bytes
from ...common.errors import VersionError
from ...common.system.files import atomic, sync_folder
from ..sources.backlog import WaitingFile

LEDGER_VERSION = 1
_REMEMBERED_ABSENT = 50_000  # their card may only be unmounted


class Stage(enum.Enum):
    PREVIEWED = "p"
    DELIVERED = "d"
    SKIPPED = "s"


def ledger_path(to: str, camera: str, folders: Iterable[Path]) -> Path:
    owner = "\0".join([to, camera, *sorted(os.path.realpath(folder) for folder in folders)])
    name = hashlib.sha256(text_bytes(owner)).hexdigest()[:32]
    return platformdirs.user_state_path("stillwire", appauthor=False) / f"{name}.sent"


def read_ledger(text: str) -> dict[str, Stage]:
    if (head := re.match(r"stillwire-sent-(\d+)\n", text)) and int(head[1]) != LEDGER_VERSION:
        raise VersionError(f"the list of what was sent is of version {head[1]}; this release reads {LEDGER_VERSION}")
    return {key: Stage(stage) for key, stage in re.findall(r"^([0-9a-f]{24}) ([pds])$", text, re.MULTILINE)}


def entry_key(file: WaitingFile) -> str:
    described = f"{file.name}\0{file.version.size}\0{file.version.modified_ns}"
    return hashlib.sha256(text_bytes(described)).hexdigest()[:24]


class Ledger:
    """Methods raise OSError or StillwireError where the disk is full or read-only."""

    def __init__(self, path: Path) -> None:
        self.path, self.is_new, self._writing = path, not os.path.exists(path), threading.Lock()
        self._stages = {} if self.is_new else read_ledger(path.read_text("ascii", "replace"))

    def stage(self, file: WaitingFile) -> Stage | None:
        """As it was at the start."""
        return self._stages.get(entry_key(file))

    def begin(self, present: list[WaitingFile], skip: bool) -> None:
        """Only the first run skips what is there. On a later one, that is what arrived meanwhile."""
        keys = set(map(entry_key, present))
        if skip and self.is_new:
            self._stages = dict.fromkeys(keys, Stage.SKIPPED)
        absent = [key for key in self._stages if key not in keys]
        for key in absent[:-_REMEMBERED_ABSENT]:
            del self._stages[key]
        if self.is_new or len(absent) > _REMEMBERED_ABSENT:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with atomic(self.path) as file:
                lines = (f"{key} {stage.value}" for key, stage in self._stages.items())
                file.write("\n".join([f"stillwire-sent-{LEDGER_VERSION}", *lines, ""]).encode())
            sync_folder(self.path.parent)

    def note(self, sent: WaitingFile, stage: Stage) -> None:
        with self._writing, open(self.path, "ab", buffering=0) as file:
            file.write(f"\n{entry_key(sent)} {stage.value}".encode())  # so a torn line spoils no other
            os.fsync(file.fileno())
