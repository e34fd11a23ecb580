"""The references that one end holds. All of this blocks. Whatever goes wrong, the only effect is a larger picture."""

import hashlib
import os
import posixpath
import threading
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..binary import text_bytes
from ..system.cache_folder import CacheFolder
from .reference import Reference
from .sketch import Sketch

MOST_HELD, MOST_BYTES = 32, 256 << 20
_MOST_OF_A_FOLDER, _ALWAYS_KEPT, _HALF_LIFE = 8, 2, 200  # in pictures


def folder_tag(name: str) -> bytes:
    return hashlib.sha256(text_bytes(posixpath.dirname(name))).digest()[:4]


class ReferenceStore:
    """In memory if it has no `place`, or cannot write there. Those used longest ago go first."""

    def __init__(self, place: str | Path | None, most_files: int = 2 * MOST_HELD, most_bytes: int = MOST_BYTES) -> None:
        self._folder = None if place is None else CacheFolder(place, most_files, 2 * most_bytes, is_strict=True)
        self._in_memory, self._lock = dict[bytes, Reference](), threading.RLock()
        self._most_files, self._most_bytes = most_files, most_bytes

    def find(self, names: Iterable[bytes]) -> tuple[Reference, ...]:
        return tuple(filter(None, map(self._find, names)))

    def held(self) -> list[Reference]:
        """The newest first."""
        with self._lock:
            names = set(self._in_memory)
            with suppress(OSError, ValueError):
                paths = self._folder.path.glob("*.ref") if self._folder else ()
                names.update(bytes.fromhex(path.stem) for path in paths)
            return sorted(self.find(names), key=lambda each: (-each.serial, each.name))

    def has_kin(self, sketch: Sketch) -> bool:
        return any(each.sketch.is_like(sketch) for each in self.held())

    def add(self, reference: Reference) -> None:
        assert isinstance(reference.source, bytes)
        if reference.pixel_bytes > self._most_bytes:
            return
        with self._lock:
            self.drop([reference.name])
            with suppress(OSError):
                if self._folder:
                    with self._folder.create(_file_name(reference.name), reference.pixel_bytes) as file:
                        if file.write(reference.head()) and file.write(reference.source) == reference.pixel_bytes:
                            return
            self.drop([reference.name])
            (kept := self._in_memory)[reference.name] = reference
            while len(kept) > self._most_files or sum(each.pixel_bytes for each in kept.values()) > self._most_bytes:
                del kept[next(iter(kept))]

    def add_newest(self, reference: Reference, name: str) -> None:
        """`name` is its picture's."""
        with self._lock:
            serial = 1 + max((each.serial for each in self.held()), default=0)
            self.add(replace(reference, folder=folder_tag(name), serial=serial))

    def keep(self, reference: Reference, name: str) -> None:
        """For a receiver, which decides what both ends hold."""
        with self._lock:
            self.add_newest(reference, name)
            held = self.held()
            while surplus := _surplus(held, self._most_bytes):
                self.drop([surplus.name])
                held.remove(surplus)

    def use(self, names: Collection[bytes]) -> tuple[Reference, ...]:
        """Finds them, and makes them the last to go."""
        with self._lock:
            for name in names:
                if name in self._in_memory:
                    self._in_memory[name] = self._in_memory.pop(name)
                elif self._folder and (path := self._folder.path / _file_name(name)).exists():
                    with suppress(OSError), self._folder.append_to(path.name):
                        os.utime(path)
            return self.find(names)

    def drop(self, names: Iterable[bytes]) -> None:
        with self._lock:
            for name in names:
                self._in_memory.pop(name, None)
                if self._folder:
                    self._folder.remove(_file_name(name))

    def _find(self, name: bytes) -> Reference | None:
        found = self._in_memory.get(name) or (self._folder and Reference.at(self._folder.path / _file_name(name)))
        return found if found and found.name == name else None


def _file_name(name: bytes) -> str:
    return f"{name.hex()}.ref"


def _surplus(held: list[Reference], most_bytes: int) -> Reference | None:
    """The one that is most like a newer one, or very old. So a night picture outlasts the day."""
    counts = Counter(each.folder for each in held)
    if len(held) > MOST_HELD or sum(each.pixel_bytes for each in held) > most_bytes:
        among: Collection[Reference] = held[min(_ALWAYS_KEPT, len(held) - 1) :]
    else:
        among = [each for each in held if counts[each.folder] > _MOST_OF_A_FOLDER][_ALWAYS_KEPT:]

    def worth(reference: Reference) -> float:
        newer = (reference.sketch.likeness(each.sketch) for each in held if each.serial > reference.serial)
        return (1.01 - max(newer, default=0.0)) * 0.5 ** ((held[0].serial - reference.serial) / _HALF_LIFE)

    return min(among, key=worth, default=None)
