"""What becomes of each file under a source, and why some are left out."""

import enum
import os
from contextlib import suppress
from typing import NamedTuple

from ...common.errors import (
    DamagedImageError,
    NotFoundError,
    StillwireError,
    TransferError,
    UnreadableError,
    UnsupportedImageError,
    reason,
)
from ...common.pictures.image_formats import SIGNATURE_BYTES, container_of, is_named_as_picture, looks_like_picture
from ...common.system.reading import Writer, open_inside, writer_of
from .card import WaitingFile

_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")


class Fate(enum.StrEnum):
    """As in `put --json`."""

    STORED = "stored"
    PREVIEW = "preview"
    UP_TO_DATE = "up to date"
    DUPLICATE = "duplicate"
    SKIPPED = "skipped"
    HIDDEN = "hidden"
    TEMPORARY = "temporary"
    NO_PICTURE = "no picture"
    # From here on, a picture is missing.
    WAITING = "waiting"
    UNREADABLE = "unreadable"
    EMPTY = "empty"
    DAMAGED = "damaged"
    UNSUPPORTED = "unsupported"
    REFUSED = "refused"
    REMOVED = "removed"
    FAILED = "failed"


class Outcome(NamedTuple):
    name: str
    fate: Fate
    notes: tuple[str, ...] = ()
    error: StillwireError | None = None  # if a picture is missing
    references: int = 0  # that it was predicted from


class EmptyFile(DamagedImageError):
    pass


_FATES = {
    UnreadableError: Fate.UNREADABLE,
    EmptyFile: Fate.EMPTY,
    DamagedImageError: Fate.DAMAGED,
    UnsupportedImageError: Fate.UNSUPPORTED,
    NotFoundError: Fate.REMOVED,
    TransferError: Fate.REFUSED,
}


def failure(name: str, error: StillwireError) -> Outcome:
    return Outcome(
        name, next((fate for kind, fate in _FATES.items() if isinstance(error, kind)), Fate.FAILED), (), error
    )


def left_out(file: WaitingFile, any_file: bool = False) -> Outcome | None:
    """Why a file in a folder is not sent, if that is no failure. It blocks."""
    name, path = file.name, file.version.path
    last = name.rpartition("/")[2]
    if file.source == path:
        return None
    if last.startswith(".") or (last in _SYSTEM_FOLDERS and not file.is_file):
        return Outcome(name, Fate.HIDDEN, ("it is hidden, or the system's",))
    if file.version.is_temporary:
        return Outcome(name, Fate.TEMPORARY, ("its name says that it is not finished",))
    if not file.is_file:
        is_special = os.path.exists(path) and not os.path.isdir(path) and not os.path.isfile(path)
        return Outcome(name, Fate.NO_PICTURE, ("it is a pipe or a device",)) if is_special else None
    if target := _link_within(file):
        return Outcome(name, Fate.DUPLICATE, (f"it is a link to {target}",))
    if is_named_as_picture(name) or (any_file and file.version.size):
        return None
    root, version = file.resolved()
    with suppress(OSError), open_inside(root, version.path) as opened:
        start = opened.read(SIGNATURE_BYTES)
        is_begun = len(start) < SIGNATURE_BYTES and writer_of(opened.fileno(), root) is Writer.BUSY
        if not looks_like_picture(start, unsupported_too=True) and not is_begun:
            why = "it is a video, which only --original carries" if container_of(start) else "it is no picture"
            return Outcome(name, Fate.NO_PICTURE, (why if start else "it is empty",))
    return None


def check_is_file(file: WaitingFile) -> None:
    """Raises why it is not. It blocks."""
    if file.is_file:
        return
    cause = "it is not a file"
    try:
        os.scandir(file.version.path).close()
    except NotADirectoryError:
        pass
    except OSError as error:
        cause = reason(error)
    raise UnreadableError(f"cannot read '{file.name or file.source}': {cause}")


def _link_within(file: WaitingFile) -> str:
    """The name of the file that it leads to, if that is sent by its own name."""
    if not os.path.islink(file.version.path):
        return ""
    real, inside = os.path.realpath(file.version.path), os.path.join(os.path.realpath(file.source), "")
    target = file.version._replace(name=real.removeprefix(inside).replace(os.sep, "/"))
    return target.name if real.startswith(inside) and "/." not in "/" + target.name and not target.is_temporary else ""
