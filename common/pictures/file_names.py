"""Names from the far end, made safe to be the names of files."""

import re
import unicodedata
from pathlib import Path

from ..errors import UsageError, is_shown
from ..system.files import allowed_name

_MAX_STEM_BYTES, _MAX_FOLDERS = 200, 12
_SUFFIX = re.compile(r"(?<=.)\.[A-Za-z][A-Za-z0-9]{1,3}$")


def relative_path(name: str, suffix: str | None) -> Path:
    """With no control characters, nothing hidden and no way up. With no `suffix` it keeps its own."""
    *folders, last = re.split(r"[/\\]", unicodedata.normalize("NFC", name))
    own = match[0] if (match := _SUFFIX.search(last)) else ""
    stem = _safe(last.removesuffix(own).lstrip("-")) or "picture"
    return Path(*[*filter(None, map(_safe, folders))][:_MAX_FOLDERS], stem + (own if suffix is None else suffix))


def _safe(part: str) -> str:
    shown = "".join(c if is_shown(c) else "_" for c in part).lstrip(".- ")
    return allowed_name(shown.encode()[:_MAX_STEM_BYTES].decode(errors="ignore"))


def camera_folder(name: str) -> str:
    folder = name.replace("/", "_").replace("\\", "_")
    return relative_path(f"{folder if folder.strip('.- ') else 'camera'}/x", None).parts[0]


def parse_camera_name(name: str) -> str:
    if not name.strip(". ") or not name.isprintable() or set(name) & set("/\\"):
        raise UsageError(f"'{name}' cannot be a camera's name, which becomes a folder's")
    return name
