"""A folder of the user's own for files that can be lost without harm."""

import os
import shutil
import threading
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import platformdirs

_BLOCK_BYTES = 4096
_LEAST_BETWEEN_LISTINGS = 64


def cache_path() -> Path:
    return platformdirs.user_cache_path("stillwire", appauthor=False)


def thin_folders(parent: Path, most: int) -> None:
    """Of the caches in it, only those that were last added to stay."""
    with suppress(OSError):
        for folder in sorted(parent.iterdir(), key=os.path.getmtime)[:-most]:
            shutil.rmtree(folder)


class CacheFolder:
    """Methods raise OSError where the disk is full or read-only. Names with one start up to a "-" form a group.

    It is listed once, and again only after as many new files as it had, so that no one file costs a listing.
    """

    def __init__(self, name: str | Path, most_files: int, most_bytes: int, is_strict: bool = False) -> None:
        """A `Path` puts it there, and not among the user's caches. `is_strict`: even one run keeps to `most_files`."""
        self.path = name if isinstance(name, Path) else cache_path() / name
        self._most_files, self._most_bytes, self._is_strict = most_files, most_bytes, is_strict
        self._sizes: OrderedDict[str, int] = OrderedDict()  # those used longest ago first
        self._groups: dict[str, set[str]] = {}
        self._in_use: set[str] = set()  # by this run, which may need more than `most_files` at once
        self._bytes, self._until_listing, self._lock = 0, 0, threading.RLock()

    def create(self, name: str, expected_bytes: int) -> BinaryIO:
        """An empty file that only the user can read, with room made for it. It is unbuffered, and appends."""
        self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
        self.path.mkdir(0o700, exist_ok=True)
        with self._lock:
            self._list_if_due()
            self.remove(name)
            self._add(name, expected_bytes)
            self._in_use.add(name)
            self._until_listing -= 1
            while (oldest := next(iter(self._sizes))) != name and (
                self._bytes > self._most_bytes
                or (len(self._sizes) > self._most_files and (self._is_strict or oldest not in self._in_use))
            ):
                self.remove(oldest)
            return self.append_to(name)

    def append_to(self, name: str) -> BinaryIO:
        with self._lock:
            if name in self._sizes:
                self._sizes.move_to_end(name)
                self._in_use.add(name)
        return open(self.path / name, "ab", buffering=0, opener=lambda path, flags: os.open(path, flags, 0o600))

    def group(self, start: str) -> list[Path]:
        with self._lock:
            self._list_if_due()
            return [self.path / name for name in self._groups.get(start, ())]

    def remove(self, name: str) -> None:
        with self._lock:
            self._bytes -= self._sizes.pop(name, 0)
            self._in_use.discard(name)
            if (group := self._groups.get(start := name.partition("-")[0])) is not None:
                group.discard(name)
                if not group:
                    del self._groups[start]
        with suppress(OSError):
            (self.path / name).unlink()

    def _add(self, name: str, size: int) -> None:
        self._sizes[name] = size = max(size, min(_BLOCK_BYTES, self._most_bytes // self._most_files))
        self._groups.setdefault(name.partition("-")[0], set()).add(name)
        self._bytes += size

    def _list_if_due(self) -> None:
        """Other processes add files too."""
        if self._until_listing > 0:
            return
        files = []
        with suppress(FileNotFoundError), os.scandir(self.path) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    files.append(((status := entry.stat()).st_mtime, entry.name, status.st_size))
        reserved, self._sizes, self._groups, self._bytes = self._sizes, OrderedDict(), {}, 0
        for _, name, size in sorted(files):
            self._add(name, max(size, reserved.get(name, 0)))
        self._until_listing = max(_LEAST_BETWEEN_LISTINGS, len(files))
