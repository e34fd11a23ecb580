"""A folder that pictures arrive in: one PNG for each, replaced only by a better copy of itself.

Each file says in a text chunk which picture it shows and how much of it, so this holds
across restarts too. All of this blocks.
"""

import hashlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from ...common.errors import StillwireError
from ...common.pictures import image_out
from ...common.pictures.file_names import relative_path
from ...common.pictures.picture import Rendered
from ...common.system.files import atomic, sync_folder, write_errors, write_new
from ...common.wire.packet import Identity

_CHUNK = "Stillwire"


class Quality(NamedTuple):
    """Greater is better."""

    complete: int
    coded_bytes: int
    restored: int


class Label(NamedTuple):
    """Which picture a file shows. A listener knows only the first of these."""

    fingerprint: str
    edition: str = ""  # a later one takes the place of an earlier
    coding: str = ""  # qualities compare only within one


class Held(NamedTuple):
    path: Path
    label: Label
    quality: Quality

    def is_outdone_by(self, label: Label, quality: Quality, lossless: bool) -> bool:
        if label == self.label:
            return quality > self.quality
        return label.edition != self.label.edition or lossless or quality.coded_bytes > self.quality.coded_bytes


class Kept(NamedTuple):
    path: Path
    improved: bool  # this copy was better than the one there
    notes: list[str]  # what PNG dropped


def preview_name(name: str) -> str:
    return f"{name}.preview.png"


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


class OutputFolder:
    def __init__(self, folder: Path) -> None:
        self.path = folder
        self._locks = [threading.Lock() for _ in range(8)]

    def save(self, identity: Identity, rendered: Rendered, restored: bool) -> Kept:
        fingerprint = hashlib.sha256(identity.described + rendered.descriptor.to_bytes()).hexdigest()[:32]
        return self.keep(rendered.descriptor.name, Label(fingerprint), rendered, restored)

    def find(self, name: str, fingerprint: str) -> Held | None:
        held = filter(None, map(read_mark, self._places(self._plain_path(name), fingerprint)))
        return next((each for each in held if each.label.fingerprint == fingerprint), None)

    def latest(self, count: int) -> list[Held]:
        """The oldest of them first."""
        dated = []
        for path in self.path.rglob("*.png"):
            with suppress(OSError):
                dated.append((path.stat().st_mtime, path))
        return list(filter(None, (read_mark(path) for _, path in sorted(dated)[-count:])))

    def find_original(self, name: str, is_it: Callable[[Path], bool]) -> Path | None:
        plain = self.path / relative_path(name, None)
        for path in itertools.chain(
            [plain], (plain.with_stem(f"{plain.stem}-{count}") for count in itertools.count(2))
        ):
            if not os.path.lexists(path):
                break
            with suppress(OSError):
                if path.is_file() and not path.is_symlink() and is_it(path):
                    return path
        return None

    def keep_original(self, name: str, label: Label, data: bytes, modified: int | None = None) -> Kept:
        """Its file bears no mark, so it replaces nothing. Its preview goes."""
        self._make_room_for(plain := self.path / relative_path(name, None))
        there = self.find_original(name, lambda path: path.stat().st_size == len(data) and path.read_bytes() == data)
        path = there or write_new(plain, data)
        with suppress(OSError, OverflowError):
            if modified is not None:
                os.utime(path, (modified, modified))
        sync_folder(path.parent)
        if preview := self.find(preview_name(name), label.fingerprint):
            preview.path.unlink(missing_ok=True)
        return Kept(path, True, [])

    def keep(self, name: str, label: Label, rendered: Rendered, restored: bool) -> Kept:
        plain, quality = self._plain_path(name), Quality(int(rendered.complete), rendered.coded_bytes, int(restored))
        with self._locks[hash(plain) % len(self._locks)]:
            held = self.find(name, label.fingerprint)
            if held and not held.is_outdone_by(label, quality, rendered.lossless):
                return Kept(held.path, False, [])
            mark = (2, label.fingerprint, *quality, *label[1:]) if label.edition else (1, label.fingerprint, *quality)
            data, notes = image_out.file_bytes(rendered, plain, {_CHUNK: " ".join(map(str, mark))})
            self._make_room_for(plain)
            if held:
                with atomic(path := held.path) as file:
                    file.write(data)
            else:
                path = write_new(_tagged(plain, label.fingerprint) if os.path.lexists(plain) else plain, data)
            sync_folder(path.parent)
            return Kept(path, True, notes)

    def _plain_path(self, name: str) -> Path:
        return self.path / relative_path(name, ".png")

    def _places(self, plain: Path, fingerprint: str) -> Iterator[Path]:
        yield plain
        place = tagged = _tagged(plain, fingerprint)
        for count in range(2, 1000):
            if not os.path.lexists(place):
                return
            yield place
            place = tagged.with_stem(f"{tagged.stem}-{count}")

    def _make_room_for(self, path: Path) -> None:
        folder = self.path
        with write_errors(path):
            for part in path.relative_to(self.path).parts[:-1]:
                if (inner := folder / part).is_symlink():
                    raise StillwireError(f"cannot write {path}: {inner} is a link, which may lead outside {self.path}")
                if not inner.is_dir():
                    inner.mkdir(exist_ok=True)
                    sync_folder(folder)
                folder = inner


def _tagged(plain: Path, fingerprint: str) -> Path:
    return plain.with_stem(f"{plain.stem}-{fingerprint[:8]}")


def read_mark(path: Path) -> Held | None:
    """None unless it is a file of ours. A link is not."""
    with suppress(OSError, ValueError, Image.DecompressionBombError):
        if path.is_symlink() or not path.is_file():
            return None
        with Image.open(path, formats=["PNG"]) as image:
            version, fingerprint, complete, coded_bytes, restored, *more = str(image.info.get(_CHUNK)).split()
        if (version, len(more)) in (("1", 0), ("2", 2)):
            return Held(path, Label(fingerprint, *more), Quality(int(complete), int(coded_bytes), int(restored)))
    return None
