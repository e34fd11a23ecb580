"""A folder of the user's own for files that can be lost without harm."""

import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import platformdirs


class CacheFolder:
    """Methods raise OSError where the disk is full or read-only."""

    def __init__(self, name: str | Path, most_files: int, most_bytes: int) -> None:
        """A `Path` puts it there, and not among the user's caches."""
        self.path = (
            name if isinstance(name, Path) else platformdirs.user_cache_path("stillwire", appauthor=False) / name
        )
        self._most_files, self._most_bytes = most_files, most_bytes

    def create(self, name: str, expected_bytes: int) -> BinaryIO:
        """An empty file that only the user can read, with room made for it. It is unbuffered, and appends."""
        self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
        self.path.mkdir(0o700, exist_ok=True)
        (self.path / name).unlink(missing_ok=True)
        self._make_room(expected_bytes)
        return self.append_to(name)

    def append_to(self, name: str) -> BinaryIO:
        return open(self.path / name, "ab", buffering=0, opener=lambda path, flags: os.open(path, flags, 0o600))

    def _make_room(self, size: int) -> None:
        """The files that were used longest ago go first."""
        files = []
        for path in self.path.iterdir():
            with suppress(FileNotFoundError):
                files.append((path.stat(), path))
        for count, (status, path) in enumerate(sorted(files, key=lambda each: -each[0].st_mtime), 2):
            size += status.st_size
            if size > self._most_bytes or count > self._most_files:
                with suppress(OSError):
                    path.unlink()
