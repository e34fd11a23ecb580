"""Writing files whole or not at all."""

import errno
import itertools
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import StillwireError, reason
from .terminals import open_plainly, raw_mode


@contextmanager
def write_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StillwireError(f"cannot write {path}: {reason(error)}") from None


def check_writable(path: Path) -> None:
    """Fail before the work is done rather than after."""
    with write_errors(path):
        if path.is_dir():
            raise StillwireError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise StillwireError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and not os.access(path, os.W_OK):
            cause = "join its group (usermod -aG dialout $USER)" if _is_device(path) else "it is read-only"
            raise StillwireError(f"cannot write {path}: {cause}")
        if re.match(r"/dev/(tty|cu\.|serial/|rfcomm)", path.as_posix()) and not path.exists():
            raise StillwireError(f"cannot write {path}: there is no such port; plug the modem in, and check its name")
        if not _is_device(path):
            trial = _temporary(path)
            trial.touch()
            trial.unlink()


def make_folder(folder: Path) -> None:
    with write_errors(folder):
        if folder.exists() and not folder.is_dir():
            raise StillwireError(f"cannot write to {folder}: it is not a folder")
        folder.mkdir(parents=True, exist_ok=True)
    check_writable(_temporary(folder / "trial"))


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is fully written."""
    with write_errors(path):
        if _is_device(path):  # renaming over /dev/null or a pipe would destroy it
            with open_plainly(path, "wb") as file, raw_mode(file):
                yield file
                file.flush()
            return
        target = Path(os.path.realpath(path))
        with _staged(target) as (file, temporary):
            yield file
            _close_durably(file)
            with suppress(OSError):  # FAT refuses all but the disk's owner
                os.chmod(temporary, target.stat().st_mode & 0o777)
            os.replace(temporary, target)


def write_new(path: Path, data: bytes) -> Path:
    """Write to `path`, or to name-2, name-3... beside it: never over another file."""
    with write_errors(path), _staged(path) as (file, temporary):
        file.write(data)
        _close_durably(file)
        for count in itertools.count(1):
            candidate = path if count == 1 else path.with_stem(f"{path.stem}-{count}")
            try:
                os.link(temporary, candidate)
            except FileExistsError:
                continue
            except OSError:  # FAT, as on SD cards, has no links
                if os.path.lexists(candidate):
                    continue
                os.replace(temporary, candidate)
            break
        return candidate


def allowed_name(name: str) -> str:
    """A file name without what this system forbids in one."""
    return _plain_name(name) if sys.platform == "win32" else name


def allowed_in(folder: Path, name: str) -> str:
    """A file name without what that folder's disk forbids, as FAT does on any system."""
    if (plain := _plain_name(name)) == name or os.path.lexists(folder / name):
        return name
    trial = folder / f"{_temporary(folder).name}:?"
    try:
        trial.touch()
        trial.unlink()
    except OSError as error:
        return plain if error.errno in (errno.EINVAL, errno.ENOENT, errno.EILSEQ, errno.EPERM) else name
    return name


def _plain_name(name: str) -> str:
    device = re.match(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", name)
    return "_" * bool(device) + re.sub(r'[<>:"|?*]|[. ]$', "_", name)


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _temporary(path: Path) -> Path:
    return path.with_name(f".stillwire-{secrets.token_hex(6)}.tmp")


@contextmanager
def _staged(path: Path) -> Iterator[tuple[BinaryIO, Path]]:
    temporary = _temporary(path)
    try:
        with open(temporary, "xb") as file:
            yield file, temporary
    finally:
        temporary.unlink(missing_ok=True)


def _close_durably(file: BinaryIO) -> None:
    """Windows cannot rename a file that is open."""
    file.flush()
    os.fsync(file.fileno())
    file.close()


def sync_folder(folder: Path) -> None:
    """Until then a power cut can undo a new name in it. Windows has no such call."""
    if sys.platform != "win32":
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
