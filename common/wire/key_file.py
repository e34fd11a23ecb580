"""Key files, as they are made and as they look after a trip through mail or an editor."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from ..errors import FormatError, StillwireError, UsageError, reason
from ..system.files import write_errors
from ..text import decode_text
from .camera_key import CameraKey

KeyFile = str | os.PathLike[str] | None

_KEY_VERSION, _DIGITS = 1, 64
_LABEL = re.compile(r"stillwire\W{1,8}key\W{1,8}(\d{1,6})\s*:", re.IGNORECASE)
_CAMERA = re.compile(r"stillwire-camera-1\s*:\s*([0-9a-f]{12})\s*:\s*([\w.~%-]+)", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"(#|//|(?<!\S);).*")
_DRESSING = re.compile(r"[\s\"'`\\<>,;=\u200b\u00ad\ufeff\u2018\u2019\u201c\u201d\x91-\x94\x1a\0]+")


def create_key_file(path: Path, camera: CameraKey | None = None) -> None:
    text = f"stillwire-key-{_KEY_VERSION}:{(camera or os.urandom(_DIGITS // 2)).hex()}\n"
    if camera:
        text = f"stillwire-camera-{_KEY_VERSION}:{camera.tag.hex()}:{quote(camera.name, safe='')}\n{text}"
    with write_errors(path):
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except FileExistsError:
            raise StillwireError(f"{path} already exists, and a key is never overwritten") from None
        try:
            with open(descriptor, "w") as file:
                file.write(text)
                file.flush()
                os.fsync(descriptor)
        except BaseException:
            path.unlink()
            raise


def read_key(path: KeyFile) -> bytes | None:
    if path is None:
        return None
    try:
        with open(path, "rb") as file:
            return parse_key(file.read(1 << 14), os.fsdecode(path))
    except OSError as error:
        raise StillwireError(f"cannot read the key file {os.fsdecode(path)}: {reason(error)}") from None


def read_shared_key(path: KeyFile) -> bytes | None:
    if isinstance(key := read_key(path), CameraKey):
        raise UsageError(f"{os.fsdecode(path or '')} is the key of the camera '{key.name}', which can only push")
    return key


def parse_key(data: bytes, label: str) -> bytes:
    """An error never shows any of the key, nor advises a new one, which the other end would not have."""
    text = "\n".join(_COMMENT.sub("", line) for line in decode_text(data).splitlines())
    camera = _CAMERA.search(text)
    _, *parts = _LABEL.split(text := _CAMERA.sub("", text))
    for version in {int(version) for version in parts[::2]} - {_KEY_VERSION}:
        raise FormatError(f"{label} is a version {version} key; this release reads version {_KEY_VERSION}")
    try:
        if not parts:
            raise ValueError(f"it lacks the label 'stillwire-key-{_KEY_VERSION}:'" if data.strip() else "it is empty")
        if "stillwire-camera" in text.lower():
            raise ValueError("the line that names its camera is damaged")
        if len(keys := set(map(_digits, parts[1::2]))) > 1:
            raise ValueError("it holds several different keys")
    except ValueError as defect:
        raise UsageError(f"{label} is not a Stillwire key: {defect}; copy it again from the other end") from None
    return CameraKey.of(keys.pop(), bytes.fromhex(camera[1]), unquote(camera[2])) if camera else keys.pop()


def _digits(text: str) -> bytes:
    digits = ""
    for word in _DRESSING.split(text):
        if stray := re.search("[^0-9a-fA-F]", word):
            if len(digits) == _DIGITS:
                break
            if len(digits) + stray.start() == _DIGITS and not stray[0].isalnum():
                return bytes.fromhex(digits + word[: stray.start()])
            raise ValueError(f"digit {len(digits) + stray.end()} is {stray[0]!a}, which is not hexadecimal")
        if len(digits) == _DIGITS and len(word) <= 6:  # a short word after it may only happen to be hexadecimal
            break
        digits += word
    if len(digits) != _DIGITS:
        raise ValueError(f"it has {len(digits)} digits, not {_DIGITS}")
    return bytes.fromhex(digits)
