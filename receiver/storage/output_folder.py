"""A folder that pictures arrive in. All of this blocks.

Invariants:
- A file is replaced only by a copy of the same picture that holds all that it did, or because it is damaged.
- A file that the operator has edited, or that is not ours, is never replaced, moved or removed.
"""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

from ...common.binary import text_bytes
from ...common.pictures import image_out
from ...common.pictures.capture_time import Taken, set_date
from ...common.pictures.picture import Change, Rendered
from ...common.system.database import Database, state_folder
from ...common.system.files import atomic, sync_folder, write_errors, write_new
from ...common.system.stamps import stamp_of
from ...common.wire.packet import Identity
from . import marks, places
from .adoption import Label, adopt, adopt_nearby, owner_hash, reclaim
from .grade import ORIGINAL, UNKNOWN, Grade
from .picture_index import INDEX_VERSION, SCHEMA, Copy, PictureIndex, State, Trait, digest

log = logging.getLogger("stillwire.receiver")

OWN_FOLDER = ".stillwire"


def index_path(inbox: Path) -> Path:
    return inbox / OWN_FOLDER / "index.db"


class Kept(NamedTuple):
    path: Path | None  # None if the copy that made this one needless has been moved away
    improved: bool  # this copy added to what was there
    notes: list[str]  # what its format dropped


class OutputFolder:
    """An inbox's index lies in the folder, and remembers what is moved out. Any other only saves work."""

    def __init__(self, folder: Path, is_inbox: bool = False, saved_format: str = "png") -> None:
        self.path, self._is_inbox, self._format = folder, is_inbox, saved_format
        if is_inbox:
            database = Database(index_path(folder), SCHEMA, INDEX_VERSION)
        else:
            path = state_folder() / f"folder-{digest(os.path.realpath(folder))}.db"
            database = Database(
                path, SCHEMA, INDEX_VERSION, lambda trouble: log.warning("%s; going on without", trouble)
            )
        self.index = PictureIndex(folder, database)

    def close(self) -> None:
        self.index.database.close()

    def folder_of(self, owner: str) -> Path:
        return places.plain_path(self.path, f"{owner}/any", ORIGINAL).parent

    def held(self, label: Label) -> list[Copy]:
        return self._usable(self._copies(label))

    def fulfils(self, label: Label, codings: list[str], grade: Grade | None = None) -> bool:
        """Whether a coding with those names would add nothing. Without its `grade`, only if that was found before."""
        held = self._tidied(label, self.held(label))
        was_found = any(self.index.is_fulfilled(label.owner, label.picture, coding) for coding in codings)
        if was_found and (held or self._is_inbox):
            return True
        if not grade or (grade.metadata and not any(copy.grade.metadata for copy in held)):
            return False
        return any(copy.grade.covers(grade.nearly()) for copy in self._graded(held))

    def save(self, identity: Identity, rendered: Rendered, restored: bool) -> Kept:
        """For a listener. Unless a picture tells its origin, it is known only by its packets."""
        name, origin = rendered.descriptor.name, rendered.descriptor.origin
        picture = digest(origin, name) if origin else marks.seal_of(identity.described + rendered.descriptor.to_bytes())
        return self.keep(Label("", picture, name), rendered, Grade.of(rendered, restored))

    def keep(
        self, label: Label, rendered: Rendered, grade: Grade, coding: str = "", modified: int | None = None
    ) -> Kept:
        """`modified` is its source's date. It serves for an original, and where the stream tells of none."""
        if modified and not rendered.descriptor.taken:
            rendered = replace(rendered, descriptor=replace(rendered.descriptor, taken=Taken.at(modified)))
        descriptor, suffix = rendered.descriptor, image_out.suffix_for(rendered, self._format)
        changes, exif = descriptor.changes, descriptor.exif and image_out.exif_for(descriptor)
        if not (rendered.original and modified):
            modified = descriptor.taken and descriptor.taken.seconds
        traits = Trait.MINOR * bool(changes & (Change.RAW | Change.REGION | Change.CUT))
        traits |= Trait.CUT * bool(changes & Change.CUT)
        traits |= Trait.STAND_IN * (rendered.descriptor.has_original and not rendered.original)
        traits |= Trait.PREDICTED * bool(rendered.references)
        copy = Copy(label.owner, label.picture, None, grade, coding, traits)
        if kept := self._needless(label, copy, exif):  # before the work of making its file
            return kept
        data, notes = rendered.original, list[str]()
        if data is None:
            if not exif and (carried := self._metadata_to_carry(label, grade)):
                rendered, copy.grade = (
                    replace(rendered, descriptor=replace(descriptor, exif=carried)),
                    grade._replace(metadata=True),
                )
            data, notes = image_out.file_bytes(
                rendered, places.plain_path(self.path, label.name, places.PICTURE, suffix), True
            )
        with self.index.database.transaction():
            if not self._is_inbox and label.owner:  # some senders do not say which file a picture is of
                for twin in self.index.select("seal = ? AND owner = ?", marks.seal_of(data), text_bytes(label.owner)):
                    self.index.rename(label.owner, twin.picture, label.picture)
            return self._needless(label, copy, exif) or Kept(
                self._store(label, copy, data, modified, suffix), True, notes
            )

    def take_over(self, label: Label, source: Copy, move: bool) -> None:
        """The picture is here already, under another owner's name."""
        assert source.path
        with self.index.database.transaction(), write_errors(source.path):
            data, status = source.path.read_bytes(), source.path.stat()
            data = data if source.grade.form == ORIGINAL else marks.unmarked(data)
            self._store(label, replace(source, owner=label.owner, id=0), data, int(status.st_mtime), source.path.suffix)
            if move:
                self._remove(source)

    def drop_start(self, label: Label, start: str) -> None:
        """The file that `start` was of has since grown into this picture."""
        with self.index.database.transaction():
            for whole in (copy for copy in self.held(label) if copy.grade.complete and copy.path):
                for copy in self._graded(self.index.copies(label.owner, start)):
                    is_part = copy.traits & (Trait.CUT | Trait.STAND_IN) and copy.grade.form != ORIGINAL
                    if copy.state == State.SOUND and (is_part or whole.grade.covers(copy.grade)):
                        self._remove(copy)
                        self._claim_name(label, whole, freed=copy.path)

    def give_name(self, label: Label, earlier_id: str) -> Path | None:
        """In a mirror, to the picture that the source holds now. `earlier_id` is release 1.1's id for that source."""
        with self.index.database.transaction():
            here = [copy for copy in self.held(label) if copy.path]
            if not (best := max(here, key=lambda copy: (copy.grade.form == ORIGINAL, copy.grade.pixels), default=None)):
                return None
            plain = self._plain_path(label, best)
            mark = None if self.index.at(plain) else marks.read_mark(plain)
            if mark and (mark.owner == owner_hash(label.owner) or mark.picture == earlier_id):
                adopt(self.index, label.owner, digest(mark.edition) if mark.edition else mark.picture, plain, mark)
            self._claim_name(label, best, is_current=True)
            return best.path

    def _copies(self, label: Label) -> list[Copy]:
        adopt_nearby(self.index, label)
        copies = [reclaim(self.index, label, copy) for copy in self.index.copies(label.owner, label.picture)]
        if not self._is_inbox and (gone := [copy for copy in copies if not copy.path]):
            with self.index.database.transaction():
                for copy in gone:
                    self.index.forget(copy)
                self.index.unfulfil(label.owner, label.picture)
        return copies

    def _tidied(self, label: Label, held: list[Copy]) -> list[Copy]:
        """A power cut may have come between writing a copy and removing the one that it outdid."""
        for better, worse in permutations(held, 2):
            is_outdone = better.grade.covers(worse.grade) and better.grade.metadata >= worse.grade.metadata
            if is_outdone and worse.path and (mark := marks.read_mark(worse.path)) and mark.seal:
                with self.index.database.transaction():
                    if self.index.checked(better).state == self.index.checked(worse).state == State.SOUND:
                        self._remove(worse)
                        self._claim_name(label, better, freed=worse.path)
                        return self._tidied(label, [copy for copy in held if copy is not worse])
        return held

    def _usable(self, copies: list[Copy]) -> list[Copy]:
        return [copy for copy in copies if copy.state != State.DAMAGED and (copy.path or self._is_inbox)]

    def _graded(self, copies: list[Copy]) -> list[Copy]:
        for copy in copies:
            if copy.grade.form == UNKNOWN and copy.path:
                copy.grade = copy.grade._replace(form=marks.form_of(copy.path, copy.grade))
                self.index.save(copy)
        return copies

    def _needless(self, label: Label, new: Copy, exif: bytes) -> Kept | None:
        """A partial copy is not worth a second file. Metadata is added to the better copy."""
        with self.index.database.transaction():
            held = self._graded(self.held(label))
            better = [copy for copy in held if copy.grade.makes_needless(new.grade)]
            if not new.grade.complete:
                better = better or [copy for copy in held if not new.grade.covers(copy.grade)]
            if not better:
                return None
            best = min(better, key=lambda copy: copy.state)
            if not exif or any(copy.grade.metadata for copy in held):
                return Kept(best.path, False, [])
            if best.state != State.SOUND or not best.path or best.path.suffix != ".png":
                return None if new.grade.complete else Kept(best.path, False, [])
            best.grade = best.grade._replace(metadata=True)
            self._write(best, marks.with_exif(_content(best), exif), best.path, True, int(best.path.stat().st_mtime))
            return Kept(best.path, True, [])

    def _metadata_to_carry(self, label: Label, grade: Grade) -> bytes:
        """From a copy that one of this grade will replace."""
        sound = (copy for copy in self.index.copies(label.owner, label.picture) if copy.state == State.SOUND)
        sources = (copy for copy in sound if copy.grade.metadata and grade.covers(copy.grade))
        return next((marks.exif_of(_content(copy)) for copy in sources), b"")

    def _store(self, label: Label, new: Copy, data: bytes, modified: int | None, suffix: str) -> Path:
        copies, kind = self.index.copies(label.owner, label.picture), _kind(new)
        plain = places.plain_path(self.path, label.name, kind, suffix)
        outdone = [copy for copy in copies if copy.state == State.SOUND and new.grade.covers(copy.grade)]
        outdone = [copy for copy in outdone if new.grade.metadata >= copy.grade.metadata]
        damaged = [
            copy for copy in copies if copy.state == State.DAMAGED and (_kind(copy) == kind or new.grade.complete)
        ]
        outdone += [copy for copy in damaged if _kind(copy) == kind and _is_wreck_of(copy, data)]
        alike = (copy for copy in outdone if copy.path and copy.path.suffix == plain.suffix)
        if successor_of := next((copy for copy in alike if _kind(copy) == kind or copy.path == plain), None):
            assert successor_of.path
            outdone.remove(successor_of)
            self._write(new, data, successor_of.path, True, modified)
            self.index.forget(successor_of)
        else:
            places.make_way(self.path, plain)
            self._write(
                new, data, places.tagged_path(plain, new.picture) if os.path.lexists(plain) else plain, False, modified
            )
        for copy in outdone:
            self._remove(copy)
        for copy in copies:
            is_void = new.grade.covers(copy.grade) and new.grade.metadata >= copy.grade.metadata
            if copy in damaged or (copy.state == State.MOVED and is_void):
                self.index.forget(copy)
        self._claim_name(label, new, freed=plain if any(copy.path == plain for copy in outdone) else None)
        assert new.path
        return new.path

    def _write(self, copy: Copy, data: bytes, path: Path, replacing: bool, modified: int | None) -> None:
        copy.seal, copy.state = marks.seal_of(data), State.SOUND
        if copy.grade.form != ORIGINAL:
            mark = marks.Mark(
                copy.picture, copy.grade, copy.coding, owner_hash(copy.owner), int(copy.traits), copy.seal
            )
            data = marks.marked(data, mark)
        if replacing:
            with atomic(path) as file:
                file.write(data)
        else:
            path = write_new(path, data)
        set_date(path, modified)
        self._settle(copy, path)

    def _settle(self, copy: Copy, path: Path) -> None:
        sync_folder(path.parent)
        copy.path, copy.stamp = path, b""
        with suppress(OSError):  # it may have been taken away at once
            copy.stamp = stamp_of(path)
        self.index.save(copy)

    def _remove(self, copy: Copy) -> None:
        with suppress(OSError):
            if copy.path:
                copy.path.unlink()
        self.index.forget(copy)

    def _claim_name(self, label: Label, copy: Copy, freed: Path | None = None, is_current: bool = False) -> None:
        plain = self._plain_path(label, copy)
        is_settled = copy.path is None or copy.path == plain or copy.path.parent != plain.parent
        if is_settled or not copy.grade.complete or copy.state != State.SOUND:
            return
        with suppress(OSError):  # the picture is safe under either name
            if os.path.lexists(plain):
                holder = self.index.at(plain)
                if not holder or (holder := self.index.checked(holder)).state != State.SOUND:
                    return
                if not _outranks(copy, holder, is_current):
                    return
                self._move(holder, places.free_path(places.tagged_path(plain, holder.picture)))
            elif not (is_current or freed == plain):
                return
            self._move(copy, plain)

    def _move(self, copy: Copy, path: Path) -> None:
        assert copy.path
        os.rename(copy.path, path)
        self._settle(copy, path)

    def _plain_path(self, label: Label, copy: Copy) -> Path:
        return places.plain_path(self.path, label.name, _kind(copy), copy.path.suffix if copy.path else ".png")


def _kind(copy: Copy) -> str:
    return places.kind_of(copy.grade.form, copy.traits)


def _content(copy: Copy) -> bytes:
    assert copy.path
    with write_errors(copy.path):
        return marks.unmarked(copy.path.read_bytes())


def _outranks(copy: Copy, holder: Copy, is_current: bool) -> bool:
    if copy.picture == holder.picture and copy.owner == holder.owner:
        return (copy.grade.pixels, copy.grade.complete) > (holder.grade.pixels, holder.grade.complete)
    is_minor, holder_is_minor = (bool(each.traits & Trait.MINOR) for each in (copy, holder))
    return holder_is_minor if is_minor != holder_is_minor else is_current and copy.owner == holder.owner


def _is_wreck_of(damaged: Copy, data: bytes) -> bool:
    """A clip that we cannot open may have been edited instead. It then stays, unless it is only the start of this."""
    if not damaged.path:
        return False
    with suppress(OSError):
        return damaged.grade.form != ORIGINAL or marks.opens(data) or data.startswith(damaged.path.read_bytes())
    return True
