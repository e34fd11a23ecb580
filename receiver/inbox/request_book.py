"""Requests for more of a picture, kept until its camera has answered them. All of this blocks."""

import time
from pathlib import Path
from typing import Any, NamedTuple

from ...common import units
from ...common.binary import Cursor, bytes_text, text_bytes
from ...common.errors import StillwireError, UsageError
from ...common.spec import Spec
from ...common.wire.calls import DENIALS, Denial, MoreRequest
from ...common.wire.offer import ORIGIN_BYTES
from ..storage.grade import EXACT, LOSSY, ORIGINAL
from ..storage.marks import read_mark
from ..storage.picture_index import Copy, PictureIndex, State

WAITING, DONE, REFUSED = "waiting", "done", "refused"
_MOST_WAITING, _MOST_KEPT = 200, 50  # for each camera
_COLUMNS = "id, picture, name, spec, had, asked, state, denial"


class Asked(NamedTuple):
    number: int
    picture: str
    name: str
    spec: Spec
    had: int
    asked_at: float
    state: str
    denial: int

    @property
    def wish(self) -> str:
        spec = self.spec
        how = (
            "the original"
            if spec.original
            else "lossless"
            if spec.lossless
            else spec.size and units.show_bytes(spec.size)
        )
        return ", ".join(filter(None, (spec.region and f"the region {spec.region}", how or "")))

    @property
    def cause(self) -> str:
        return next((text for code, text in DENIALS.items() if code == self.denial), "the camera would not") * (
            self.state == REFUSED
        )

    def fields(self) -> dict[str, Any]:
        times = {"asked": round(self.asked_at)}
        return {"picture": self.name, "wish": self.wish, **times, "status": self.state, "cause": self.cause or None}


class RequestBook:
    def __init__(self, index: PictureIndex) -> None:
        self._index, self._database = index, index.database

    def copy_at(self, path: Path) -> Copy:
        """Also if it has been renamed within its camera's folder."""
        if copy := self._index.at(path):
            return copy
        owner, mark = text_bytes(path.relative_to(self._index.folder).parts[0]), read_mark(path)
        for copy in self._index.select("picture = ? AND owner = ?", mark.picture, owner) if mark else ():
            return copy
        raise StillwireError(f"{path} is no picture that a camera sent to this inbox")

    def add(self, copy: Copy, name: str, spec: Spec) -> Asked:
        """One that is waiting already is not added again."""
        held = [each for each in self._index.copies(copy.owner, copy.picture) if each.state == State.SOUND]
        had = max(
            (each.grade.coded_bytes for each in held if each.grade.complete and each.grade.form == LOSSY), default=0
        )
        _check(name, spec, had, {each.grade.form for each in held if each.grade.complete})
        if len(copy.picture) != 2 * ORIGIN_BYTES:
            raise StillwireError(f"{name} came from a camera of release 1.1, which keeps no record of it")
        owner = text_bytes(copy.owner)
        with self._database.transaction():
            waiting = self._select("owner = ? AND state = ?", owner, WAITING)
            if len(waiting) >= _MOST_WAITING:
                raise StillwireError(f"{_MOST_WAITING} requests are waiting for {copy.owner} already")
            for same in (each for each in waiting if (each.picture, each.spec) == (copy.picture, spec)):
                return same
            values = owner, copy.picture, text_bytes(name), spec.to_bytes(), had, time.time(), WAITING
            statement = (
                "INSERT INTO requests (owner, picture, name, spec, had, asked, state) VALUES (?, ?, ?, ?, ?, ?, ?)"
            )
            self._database.write(statement, *values)
            return self._select("id = last_insert_rowid()")[0]

    def next_after(self, owner: str, number: int) -> MoreRequest | None:
        for each in self._select(
            "owner = ? AND state = ? AND id > ? ORDER BY id LIMIT 1", text_bytes(owner), WAITING, number
        ):
            return MoreRequest(each.number, bytes.fromhex(each.picture), each.had, each.spec)
        return None

    def settle(self, owner: str, number: int, denial: int = Denial.NONE) -> Asked | None:
        """None if it was not waiting."""
        key, state = text_bytes(owner), REFUSED if denial else DONE
        with self._database.transaction():
            for each in self._select("owner = ? AND state = ? AND id = ?", key, WAITING, number):
                self._database.write("UPDATE requests SET state = ?, denial = ? WHERE id = ?", state, denial, number)
                old = "SELECT id FROM requests WHERE owner = ? AND state != ? ORDER BY id DESC LIMIT -1 OFFSET ?"
                self._database.write(f"DELETE FROM requests WHERE id IN ({old})", key, WAITING, _MOST_KEPT)
                return each._replace(state=state, denial=denial)
        return None

    def of(self, owner: str, picture: str = "") -> list[Asked]:
        """The latest first."""
        return self._select("owner = ? AND ? IN ('', picture) ORDER BY id DESC", text_bytes(owner), picture)

    def _select(self, condition: str, *values: object) -> list[Asked]:
        rows = self._database.read(f"SELECT {_COLUMNS} FROM requests WHERE {condition}", *values)
        return [Asked(row[0], row[1], bytes_text(row[2]), Spec.read(Cursor(row[3])), *row[4:]) for row in rows]


def _check(name: str, spec: Spec, had: int, forms: set[str]) -> None:
    if not (spec.size or spec.lossless or spec.original or spec.region):
        raise UsageError("say what is wanted: --size, --lossless, --original or --region")
    if ORIGINAL in forms:
        raise StillwireError(f"the inbox has the original of {name} already")
    if EXACT in forms and spec.size and not spec.region:
        raise StillwireError(f"the inbox has {name} without loss already")
    if 0 < spec.size <= had and not spec.region:
        raise StillwireError(f"the inbox has {units.show_bytes(had)} of {name} already: ask for a larger size")
