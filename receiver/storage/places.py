"""Where in an output folder a picture's file goes. All of this blocks."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...common.errors import StillwireError
from ...common.pictures.file_names import relative_path
from ...common.pictures.image_out import SAVED_FORMATS
from ...common.system.files import allowed_in, sync_folder, write_errors
from .grade import ORIGINAL
from .picture_index import Trait

PICTURE, STAND_IN = "picture", "stand-in"


def kind_of(form: str, traits: int) -> str:
    return ORIGINAL if form == ORIGINAL else STAND_IN if traits & Trait.STAND_IN else PICTURE


def plain_paths(folder: Path, name: str) -> set[Path]:
    """For every kind and format."""
    picture = plain_path(folder, name, PICTURE)
    others = (plain_path(folder, name, kind) for kind in (STAND_IN, ORIGINAL))
    return {*(picture.with_suffix(suffix) for suffix, _ in SAVED_FORMATS.values()), *others}


def plain_path(folder: Path, name: str, kind: str, suffix: str = ".png") -> Path:
    """The path that it has where no other file wants that."""
    relative = relative_path(f"{name}.preview.png" if kind == STAND_IN else name, None if kind == ORIGINAL else suffix)
    *folders, last = relative.parts
    path = folder
    for part in folders:
        path /= allowed_in(folder, part)
        while os.path.lexists(path) and not path.is_dir() and not path.is_symlink():
            path = path.with_name(f"{path.name}_")
    return path / allowed_in(folder, last)


def tagged_path(plain: Path, picture: str) -> Path:
    return plain.with_stem(f"{plain.stem}-{picture[:8]}")


def free_path(wanted: Path) -> Path:
    return next(path for path in numbered(wanted) if not os.path.lexists(path))


def numbered(path: Path) -> Iterator[Path]:
    return itertools.chain([path], (path.with_stem(f"{path.stem}-{count}") for count in itertools.count(2)))


def starting_points(plain: Path, pictures: Iterable[str]) -> list[Path]:
    """Where the numbered rows start in which a file of one of these may lie."""
    return [plain, *(tagged_path(plain, picture) for picture in pictures)]


def make_way(root: Path, path: Path) -> None:
    folder = root
    with write_errors(path):
        root.mkdir(parents=True, exist_ok=True)
        for part in path.relative_to(root).parts[:-1]:
            if (inner := folder / part).is_symlink():
                raise StillwireError(f"cannot write {path}: {inner} is a link, which may lead outside the folder")
            if not inner.is_dir():
                inner.mkdir(exist_ok=True)
                sync_folder(folder)
            folder = inner
