"""The served folder: which names lead to which files, and never to one outside it."""

import difflib
import os
import posixpath
import stat
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...common.errors import ImageError, NotFoundError, StillwireError, printable, reason
from ...common.pictures.image_formats import (
    SIGNATURE_BYTES,
    is_named_as_picture,
    is_picture_or_clip,
    looks_like_picture,
)
from ...common.pictures.sources import Held
from ...common.system.reading import Writer, change_time_ns, open_inside, writer_of
from ...common.system.stamps import stamp_of
from ...common.video.cameras import is_camera
from ...common.video.network_cameras import CameraAddress, is_address
from ...common.wire.listing import STAMP_BYTES, Entry
from ...common.wire.messages import name_digest

_SUGGESTION_CANDIDATES, _MOST_SNIFFED = 5000, 100_000
_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial", ".crdownload", "~")


Cover = Callable[[str, str], None]  # is told the name and path of each folder before it is listed


def uncovered(name: str, path: str) -> None:
    pass


class FileVersion(NamedTuple):
    """One state of one file."""

    name: str
    path: str  # within the folder, with links resolved
    inode: int
    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, name: str, path: str, status: os.stat_result) -> "FileVersion":
        return cls(name, path, status.st_ino, status.st_size, status.st_mtime_ns, change_time_ns(status))

    def holds_same(self, other: "FileVersion") -> bool:
        """A change of owner or mode is no new picture."""
        return self._replace(changed_ns=other.changed_ns) == other

    @property
    def is_temporary(self) -> bool:
        """Named as programs name a file that they will rename when it is done."""
        return self.name.endswith(_UNFINISHED_SUFFIXES)


@dataclass(frozen=True, eq=False)
class Frame:
    """A picture that a program published."""

    name: str
    image: Held = field(repr=False)
    published: float = field(default_factory=time.time)
    arrived: float = field(default_factory=time.monotonic)
    version: object = field(default_factory=object)  # a cache key that does not keep the pixels alive


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _spellings(name: str) -> list[str]:
    """Those that `ls` prints too, where it must escape a character."""
    shown = printable(name)
    return [*map(_composed, (name, shown)), shown.encode("ascii", "backslashreplace").decode()]


class PictureFolder:
    """`version` is quick. The other methods walk the folder, and belong in a thread."""

    is_watchable, is_exacting, only_name = True, False, ""
    camera: CameraAddress | str = ""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.root = os.path.realpath(folder)
        try:
            os.scandir(self.root).close()
        except OSError as error:
            raise StillwireError(f"cannot serve {os.fsdecode(folder)}: {reason(error)}") from None
        self._sniffed: dict[str, tuple[FileVersion, bytes]] = {}

    def version(self, name: str) -> FileVersion | None:
        with suppress(OSError, ValueError):
            if path := self._resolve(name):
                status = os.stat(os.path.join(self.root, path))
                return FileVersion.of(name, path, status) if stat.S_ISREG(status.st_mode) else None
        return None

    def find(self, name: str) -> FileVersion:
        """Also by the name's other Unicode form or its digest. Otherwise the error suggests a near one."""
        if found := self.version(name):
            return found
        wanted, names = _composed(name), dict[str, FileVersion]()
        for version in self.walk(""):
            if wanted in (
                map(name_digest, _spellings(version.name)) if name.startswith("\0") else _spellings(version.name)
            ):
                return version
            if len(names) < _SUGGESTION_CANDIDATES:
                names[_composed(version.name).casefold()] = version
        if name.startswith("\0"):
            raise NotFoundError("no such picture")
        if self._folder(name) is not None:
            raise NotFoundError(f"'{name}' is a folder: end it with / for all its pictures, or use --follow")
        wanted = wanted.casefold()[:200]
        same_stem = [key for key in names if wanted in (key.rpartition(".")[0], key.rpartition("/")[2])]
        for key in (*same_stem, *difflib.get_close_matches(wanted, names, 3, 0.7)):
            if self.is_picture(names[key]):
                raise NotFoundError(f"no such picture '{name}'; did you mean '{names[key].name}'?")
        raise NotFoundError(f"no such picture '{name}'")

    def entries(self, folder: str, unsupported_too: bool = False) -> list[Entry]:
        return [_entry(version) for version in self._finished(folder) if self.is_picture(version, unsupported_too)]

    def exact_entries(self, folder: str, originals: bool) -> list[Entry]:
        """With the files that ought to be pictures and cannot be sent, so that a mirror names them."""
        return [
            _entry(version, self._stamp(version))
            for version in self._finished(folder)
            if is_named_as_picture(version.name)
            or self.is_picture(version, unsupported_too=True)
            or (originals and is_picture_or_clip(self._start(version)))
        ]

    def _finished(self, folder: str) -> list[FileVersion]:
        versions = sorted(each for each in self.walk(self._existing_folder(folder)) if not each.is_temporary)
        if not folder:  # forget files that are gone
            self._sniffed = {v.name: self._sniffed[v.name] for v in versions if v.name in self._sniffed}
        return versions

    def _stamp(self, version: FileVersion) -> bytes:
        with suppress(OSError):
            return stamp_of(os.path.join(self.root, version.path))[:STAMP_BYTES]
        return b""

    def is_folder(self, name: str) -> bool:
        path = os.path.join(self.root, name)
        return bool(self._resolve(name)) and os.path.isdir(path) and not os.path.islink(path)

    def folder_path(self, name: str) -> str | None:
        """What the paths of the files in it start with. None if it is no folder."""
        folder = self._folder(name)
        return folder and f"{self._resolve(folder)}/"

    def is_being_written(self, version: FileVersion) -> bool:
        with suppress(OSError), open_inside(self.root, version.path) as file:
            return writer_of(file.fileno(), self.root) is Writer.BUSY
        return False

    def _resolve(self, name: str) -> str | None:
        """Hidden files and folders are not served, which also rules out "." and ".."."""
        if any(not part or part.startswith(".") for part in name.split("/")):
            return None
        real, inside = os.path.realpath(os.path.join(self.root, name)), os.path.join(self.root, "")
        path = real[len(inside) :].replace(os.sep, "/")
        return path if real.startswith(inside) and "/." not in "/" + path else None

    def _folder(self, name: str) -> str | None:
        if not (name := name.rstrip("/")):
            return ""
        for form in (name, _composed(name), unicodedata.normalize("NFD", name)):
            with suppress(OSError, ValueError):
                if (path := self._resolve(form)) and os.path.isdir(os.path.join(self.root, path)):
                    return form
        return None

    def _existing_folder(self, name: str) -> str:
        if (folder := self._folder(name)) is None:
            raise NotFoundError(f"no such folder '{name}'")
        return folder

    def walk(self, folder: str, cover: Cover = uncovered) -> Iterator[FileVersion]:
        """Links to files are followed while they stay inside. Links to folders are not, since they can loop."""
        folders = [(folder, self._resolve(folder) or "")]
        while folders:
            name, path = folders.pop()
            cover(name, os.path.join(self.root, path))
            with suppress(OSError), os.scandir(os.path.join(self.root, path)) as entries:
                for entry in entries:
                    if entry.name.startswith("."):
                        continue
                    inner = posixpath.join(name, entry.name), posixpath.join(path, entry.name)
                    with suppress(OSError):
                        if entry.is_symlink():
                            yield from filter(None, [self.version(inner[0])])
                        elif entry.is_dir():
                            folders.append(inner)
                        elif entry.is_file():
                            yield FileVersion.of(*inner, os.stat(entry.path))  # on Windows, entry.stat() has no inode

    def is_picture(self, version: FileVersion, unsupported_too: bool = False) -> bool:
        return looks_like_picture(self._start(version), unsupported_too)

    def _start(self, version: FileVersion) -> bytes:
        known = self._sniffed.get(version.name)
        if not known or known[0] != version:
            if len(self._sniffed) > _MOST_SNIFFED:
                self._sniffed = {}
            known = version, b""
            with suppress(OSError), open_inside(self.root, version.path) as file:
                known = version, file.read(SIGNATURE_BYTES)
            self._sniffed[version.name] = known
        return known[1]


def _entry(version: FileVersion, stamp: bytes = b"") -> Entry:
    return Entry(version.name, version.size, max(0, version.modified_ns // 10**9), stamp)


class SingleFile(PictureFolder):
    """One file or camera, and nothing beside it."""

    is_watchable = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.only_name, (self.root, self._path) = os.path.basename(path), os.path.split(os.path.realpath(path))
        self._sniffed, self.camera = {}, os.fspath(path) if is_camera(path) else ""

    def walk(self, folder: str, cover: Cover = uncovered) -> Iterator[FileVersion]:
        return filter(None, [self.version(self.only_name)])

    def _resolve(self, name: str) -> str | None:
        return self._path if name == self.only_name else None


class NetworkCamera(PictureFolder):
    """It has live video, and no files."""

    is_watchable, only_name = False, "live"

    def __init__(self, address: str) -> None:
        self.root, self._sniffed, self.camera = "", {}, CameraAddress.parse(address)

    def walk(self, folder: str, cover: Cover = uncovered) -> Iterator[FileVersion]:
        return iter(())

    def _resolve(self, name: str) -> str | None:
        return None


def open_folder(path: str | os.PathLike[str]) -> PictureFolder:
    if is_address(path):
        return NetworkCamera(str(path))
    return SingleFile(path) if os.path.isfile(path) or is_camera(path) else PictureFolder(path)


def named_pictures(paths: list[Path]) -> list[tuple[Path, str]]:
    """The files that were given and the pictures in the folders, each with the name that travels with it."""
    found = []
    for path in paths:
        if not path.is_dir():
            found.append((path, path.name))
        elif entries := PictureFolder(path).entries(""):
            found += [(path / entry.name, entry.name) for entry in entries]
        else:
            raise ImageError(f"there are no pictures in {path}")
    return found
