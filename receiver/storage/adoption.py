"""Taking into the index the files that it lacks: those of earlier releases, and all if it was lost. This blocks."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...common.binary import text_bytes
from ...common.wire.offer import origin_of
from . import places
from .grade import ORIGINAL, Grade
from .marks import Mark, is_sealed, read_mark
from .picture_index import Copy, PictureIndex, State, Trait, digest

_OF_AN_ORIGINAL = Grade(0, 0, True, ORIGINAL, metadata=True)


class Label(NamedTuple):
    """Which picture something shows, and what to call it."""

    owner: str
    picture: str  # from its content, wherever that is known
    name: str
    aliases: tuple[str, ...] = ()  # its ids from before its content was known, or from release 1.1
    is_original: Callable[[Path, str], bool] | None = None  # given an unmarked file and its origin


def owner_hash(owner: str) -> str:
    return digest(owner)[:8]


def adopt_nearby(index: PictureIndex, label: Label) -> None:
    """Looks only where its name could have put it."""
    for alias in label.aliases:
        index.rename(label.owner, alias, label.picture)
    ids = label.picture, *label.aliases
    for plain in places.plain_paths(index.folder, label.name):
        for start in places.starting_points(plain, ids):
            for path in places.numbered(start):
                if not os.path.lexists(path) or index.at(path):
                    break
                if (mark := read_mark(path)) and not set(_ids(mark)).isdisjoint(ids):
                    if mark.owner in ("", owner_hash(label.owner)):
                        adopt(index, label.owner, label.picture, path, mark)
                elif mark := _as_original(label, path):
                    adopt(index, label.owner, label.picture, path, mark)


def reclaim(index: PictureIndex, label: Label, copy: Copy) -> Copy:
    """A file that seems edited may be another copy of ours: a power cut came before its row, or it was put back."""
    if copy.state != State.EDITED or not (path := copy.path):
        return copy
    mark = read_mark(path)
    if not (mark and mark.picture in (label.picture, *label.aliases) and is_sealed(path, mark)):
        mark = _as_original(label, path)
    if not mark:
        return copy
    with index.database.transaction():
        index.forget(copy)
        index.unfulfil(label.owner, label.picture)
        return adopt(index, label.owner, label.picture, path, mark)


def adopt_all(index: PictureIndex, owner: str, folder: Path) -> None:
    """In a folder that is one camera's, any file without a mark may be an original."""
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            if not index.at(path):
                mark = read_mark(path) or ((hashed := _hash(path)) and _original_mark(hashed))
                if mark:
                    adopt(index, owner, mark.picture, path, mark)


def adopt(index: PictureIndex, owner: str, picture: str, path: Path, mark: Mark) -> Copy:
    is_old_stand_in = not mark.seal and not mark.grade.complete and ".preview" in path.name
    copy = Copy(
        owner, picture, path, mark.grade, mark.coding, mark.traits | Trait.STAND_IN * is_old_stand_in, mark.seal
    )
    with index.database.transaction():
        if indexed := index.at(path):
            return indexed
        for returned in index.select("seal = ? AND owner = ? AND path IS NULL", mark.seal, text_bytes(owner)):
            index.forget(returned)
        index.examine(copy)
        if mark.coding and mark.grade.complete and copy.state != State.DAMAGED:
            index.fulfil(owner, picture, mark.coding)
    return copy


def _ids(mark: Mark) -> list[str]:
    """Release 1.1's mirror knew a picture by the sender's address. With that spelt otherwise, its size must serve."""
    if not mark.edition:
        return [mark.picture]
    return [f"{mark.picture} {mark.edition}", f"{mark.edition} {mark.grade.pixels}"]


def _as_original(label: Label, path: Path) -> Mark | None:
    if label.is_original and (hashed := _hash(path)) and label.is_original(path, origin_of(hashed).hex()):
        return _original_mark(hashed)
    return None


def _original_mark(file_hash: bytes) -> Mark:
    return Mark(origin_of(file_hash).hex(), _OF_AN_ORIGINAL, seal=file_hash.hex()[:32])


def _hash(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""
