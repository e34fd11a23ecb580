"""A listener's output folder: one PNG for each picture, replaced only by a better copy of itself.

Each file says in a text chunk which coded picture it shows and how much of it, so this holds
across restarts too.
"""

import hashlib
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from ..common.pictures import image_out
from ..common.pictures.picture import Rendered
from ..common.system.files import atomic, write_new
from ..common.wire.packet import Identity

_CHUNK = "Stillwire"
_MARK_VERSION = "1"


class Quality(NamedTuple):
    """Greater is better."""

    complete: int
    coded_bytes: int
    restored: int


class Kept(NamedTuple):
    path: Path
    improved: bool  # this copy was better than the one there
    notes: list[str]  # what PNG dropped


class OutputFolder:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, identity: Identity, rendered: Rendered, restored: bool) -> Kept:
        fingerprint = hashlib.sha256(identity.described + rendered.descriptor.to_bytes()).hexdigest()[:32]
        quality = Quality(int(rendered.complete), rendered.coded_bytes, int(restored))
        plain = (self._folder / image_out.file_name(rendered.descriptor.name, rendered)).with_suffix(".png")
        tagged = plain.with_stem(f"{plain.stem}-{fingerprint[:8]}")
        places = [plain, tagged]
        while places[-1].exists():
            places.append(tagged.with_stem(f"{tagged.stem}-{len(places)}"))
        path, held = next(((p, q) for p in places if (q := _quality_in(p, fingerprint))), (None, None))
        if path and held and held >= quality:
            return Kept(path, False, [])
        mark = " ".join(map(str, (_MARK_VERSION, fingerprint, *quality)))
        data, notes = image_out.file_bytes(rendered, plain, {_CHUNK: mark})
        if path is None:
            return Kept(write_new(tagged if plain.exists() or plain.is_symlink() else plain, data), True, notes)
        with atomic(path) as file:
            file.write(data)
        return Kept(path, True, notes)


def _quality_in(path: Path, fingerprint: str) -> Quality | None:
    """None unless the file shows this very picture."""
    try:
        with Image.open(path, formats=["PNG"]) as image:
            version, theirs, complete, coded_bytes, restored = str(image.info.get(_CHUNK)).split()
        return (
            Quality(int(complete), int(coded_bytes), int(restored))
            if (version, theirs) == (_MARK_VERSION, fingerprint)
            else None
        )
    except (OSError, ValueError, Image.DecompressionBombError):
        return None
