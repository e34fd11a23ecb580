"""A folder of the user's own whose pictures are to be sent. Unlike a served folder, it leaves nothing out."""

import os
import posixpath
import stat
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .folder import Cover, FileVersion, uncovered

_NO_FILE = -1  # the size of a folder that is not entered, a broken link, a pipe or a device


class WaitingFile(NamedTuple):
    source: str  # the card's root, or the path of a file that was named by itself
    version: FileVersion  # its path is absolute

    @property
    def name(self) -> str:
        return self.version.name

    @property
    def key(self) -> tuple[str, str]:
        return self.source, self.version.name

    @property
    def is_file(self) -> bool:
        return self.version.size != _NO_FILE

    def as_it_is_now(self) -> "WaitingFile":
        return self._replace(version=version_at(self.name, self.version.path) or self.version)

    def resolved(self) -> tuple[str, FileVersion]:
        """A folder, and the version within it."""
        folder, last = os.path.split(os.path.realpath(self.version.path))
        return folder, self.version._replace(path=last)


def version_at(name: str, path: str) -> FileVersion | None:
    """None if nothing is there."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return FileVersion(name, path, 0, _NO_FILE, 0, 0) if os.path.islink(path) else None
    except OSError:
        return FileVersion(name, path, 0, _NO_FILE, 0, 0)
    version = FileVersion.of(name, path, status)
    return version if stat.S_ISREG(status.st_mode) else version._replace(size=_NO_FILE)


class Card:
    """Links are followed, each folder once. A folder that is hidden or cannot be listed stands for what is in it."""

    is_watchable = is_exacting = True

    def __init__(self, folder: Path) -> None:
        self.root = os.path.abspath(folder)

    def version(self, name: str) -> FileVersion | None:
        return None if "/." in "/" + posixpath.dirname(name) else version_at(name, self._path(name))

    def is_folder(self, name: str) -> bool:
        return "/." not in "/" + name and os.path.isdir(self._path(name))

    def walk(self, folder: str, cover: Cover = uncovered) -> Iterator[FileVersion]:
        parts = folder.split("/") if folder else []
        seen = {os.path.realpath(self._path("/".join(parts[:count]))) for count in range(len(parts))}
        folders = deque([folder])  # links go last, so that a folder is known by its own name
        while folders:
            if (real := os.path.realpath(path := self._path(name := folders.popleft()))) in seen:
                continue
            seen.add(real)
            cover(name, path)
            try:
                with os.scandir(path) as listing:
                    entries = list(listing)
            except OSError:
                yield version_at(name, path) or FileVersion(name, path, 0, _NO_FILE, 0, 0)
                continue
            for entry in entries:
                inner, is_link = posixpath.join(name, entry.name), False
                with suppress(OSError):
                    is_link = entry.is_symlink()
                    if entry.is_dir() and not entry.name.startswith("."):
                        (folders.append if is_link else folders.appendleft)(inner)
                        continue
                if is_link and os.path.isfile(entry.path):
                    cover(inner, entry.path)
                yield from filter(None, [version_at(inner, entry.path)])

    def _path(self, name: str) -> str:
        return os.path.join(self.root, *name.split("/")) if name else self.root
