"""What a mirror has of each file that the sender lists. All of this blocks."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ...common.binary import bytes_text, text_bytes
from ...common.errors import StillwireError
from ...common.pictures.picture import Rendered
from ...common.wire.listing import Entry
from ..storage import places
from ..storage.adoption import Label
from ..storage.grade import ORIGINAL, Grade
from ..storage.output_folder import Kept, OutputFolder
from ..storage.picture_index import State, digest
from .options import Options
from .result import Result

_FAT_SECONDS = 2


@dataclass(eq=False)
class Mirrored:
    entry: Entry
    local_name: str
    picture: str = ""  # its id
    path: Path | None = None
    complete: bool = False
    is_familiar: bool = False  # a file here may hold it
    was_there: bool = False  # nothing had to be added
    improved: bool = False
    result: Result | None = None
    kept: Kept | None = None
    error: StillwireError | None = None
    length: int = 0  # of its stream, once that is known
    pixel_bytes: int = 0


class MirrorRecord:
    """A picture is known by the origin in its stream. Where there is none, its file's name and state must serve."""

    def __init__(self, output: OutputFolder, sender: str, options: Options) -> None:
        self.has_left: Callable[[str], bool] = lambda name: False  # whether the sender has that file no more
        self._output, self._index, self._sender, self._fresh = output, output.index, sender, options.fresh
        self._spec = spec = options.spec
        coding = spec.scheme, spec.options, spec.bpp, spec.size, spec.lossless, spec.max_side
        self._coding = digest(*coding, *[ORIGINAL] * spec.original)[:12]
        self._scheme = "" if spec.scheme == "layered" else digest(spec.scheme, spec.options)[:8]

    def compare(self, pictures: list[Mirrored]) -> list[str]:
        """Returns how the sender's address was spelt last time, if otherwise."""
        for picture in pictures:
            sighted = self._index.sighted(picture.local_name, edition := self._edition(picture))
            picture.picture = sighted or edition
            if self._fresh:
                continue
            label = self._label(picture)
            if self._output.fulfils(
                label, [self._coding], Grade(0, 0, True, ORIGINAL) if self._spec.original else None
            ):
                picture.was_there = True
                self._conclude(picture, label, is_new=not sighted)
            elif held := self._output.held(label):
                picture.path, picture.is_familiar = held[0].path, any(copy.grade.complete for copy in held)
            else:
                plain = places.plain_paths(self._output.path, picture.local_name)
                picture.is_familiar = any(map(os.path.lexists, plain))
        earlier = self._index.fact("sender")
        self._index.set_fact("sender", text_bytes(self._sender))
        return [bytes_text(earlier)] if isinstance(earlier, bytes) and bytes_text(earlier) != self._sender else []

    def keep(self, picture: Mirrored, rendered: Rendered, restored: bool) -> None:
        if origin := rendered.descriptor.origin:
            picture.picture = digest(origin, self._spec.region)
        label, grade = self._label(picture, rendered), Grade.of(rendered, restored, self._scheme)
        whole = grade if rendered.complete else None
        if picture.pixel_bytes and not whole:
            whole = grade._replace(coded_bytes=picture.pixel_bytes, complete=True)
            whole = whole._replace(form=ORIGINAL) if self._spec.original else whole
        if whole and not self._fresh and not picture.improved:
            picture.was_there = self._output.fulfils(label, [], whole) or self._take_over(label, whole)
        if picture.was_there:
            return self._conclude(picture, label)
        picture.kept = self._output.keep(label, rendered, grade, self._coding, picture.entry.modified)
        picture.path, picture.improved = picture.kept.path, picture.improved or picture.kept.improved
        if rendered.complete:
            return self._conclude(picture, label)
        self._index.sight(label.owner, self._edition(picture), label.picture)

    def _take_over(self, label: Label, whole: Grade) -> bool:
        """From the same picture under another name."""
        with self._index.database.transaction():  # or the other name's own fetch may move the file meanwhile
            twins = self._index.select("picture = ? AND owner != ? LIMIT 4", label.picture, text_bytes(label.owner))
            for copy in map(self._index.checked, twins):
                if copy.state == State.SOUND and copy.grade.covers(whole) and copy.grade.metadata >= whole.metadata:
                    self._output.take_over(label, copy, move=self.has_left(copy.owner))
                    return True
        return False

    def _conclude(self, picture: Mirrored, label: Label, is_new: bool = True) -> None:
        with self._index.database.transaction():
            if is_new:
                self._index.fulfil(label.owner, label.picture, self._coding)
                self._index.sight(label.owner, self._edition(picture), label.picture)
            picture.path, picture.complete = self._output.give_name(label, self._earlier_id(picture)), True

    def _edition(self, picture: Mirrored) -> str:
        entry = picture.entry
        return digest(entry.name, entry.size_bytes, entry.modified, entry.stamp, self._spec.region)

    def _earlier_id(self, picture: Mirrored) -> str:
        """Release 1.1's."""
        return digest(self._sender, picture.entry.name, self._spec.region)

    def _label(self, picture: Mirrored, rendered: Rendered | None = None) -> Label:
        entry, origin = picture.entry, rendered.descriptor.origin if rendered else b""
        dated = f"{entry.size_bytes}@{entry.modified}"
        aliases = [self._edition(picture), f"{self._earlier_id(picture)} {dated}"]
        if rendered and not self._spec.region:
            aliases.append(f"{dated} {rendered.image.width * rendered.image.height}")

        def is_original(path: Path, its_origin: str) -> bool:
            if origin:
                return its_origin.startswith(origin.hex())
            status = path.stat()
            return status.st_size == entry.size_bytes and 0 <= entry.modified - int(status.st_mtime) < _FAT_SECONDS

        can_tell = not self._spec.region and (origin or not entry.stamp)
        return Label(
            picture.local_name, picture.picture, picture.local_name, tuple(aliases), is_original if can_tell else None
        )
