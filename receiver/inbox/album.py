"""An inbox's pictures in the order in which they were taken, a page at a time. All of this blocks."""

from contextlib import suppress
from typing import NamedTuple

from ...common.binary import bytes_text, text_bytes
from ..storage.grade import ORIGINAL
from ..storage.picture_index import Copy, PictureIndex, State

_PRESENT = "EXISTS (SELECT 1 FROM copies c WHERE c.picture = s.picture AND c.owner = s.owner AND c.path IS NOT NULL)"


class Entry(NamedTuple):
    number: int
    taken: int
    copies: list[Copy]  # those that are here, the best first


class Album:
    def __init__(self, index: PictureIndex) -> None:
        self._index, self._database = index, index.database

    def fill(self) -> None:
        """With the pictures that an earlier version of the index lists."""
        lacking = "NOT EXISTS (SELECT 1 FROM shots s WHERE s.owner = copies.owner AND s.picture = copies.picture)"
        with self._database.transaction():
            for copy in self._index.select(f"path IS NOT NULL AND {lacking}"):
                self._index.date(copy)

    def page(self, owner: str | None, before: tuple[int, int], count: int) -> list[Entry]:
        """The latest first. `before` is a time and a number."""
        of_owner, owners = ("", []) if owner is None else ("owner = ? AND", [text_bytes(owner)])
        condition = f"{of_owner} (taken, id) < (?, ?) AND {_PRESENT} ORDER BY taken DESC, id DESC LIMIT ?"
        return self._entries(condition, *owners, *before, count)

    def entry(self, number: int) -> Entry | None:
        return next(iter(self._entries("id = ?", number)), None)

    def entry_of(self, owner: str, picture: str) -> Entry | None:
        return next(iter(self._entries("owner = ? AND picture = ?", text_bytes(owner), picture)), None)

    def _entries(self, condition: str, *values: object) -> list[Entry]:
        entries = []
        for number, owner, picture, taken in self._database.read(
            f"SELECT id, owner, picture, taken FROM shots s WHERE {condition}", *values
        ):
            with suppress(OSError):
                here = (
                    each
                    for each in self._index.copies(bytes_text(owner), picture)
                    if each.path and each.state != State.DAMAGED
                )
                entries.append(Entry(number, taken, sorted(here, key=_worth, reverse=True)))
        return entries


def _worth(copy: Copy) -> tuple[bool, bool, int, int]:
    return copy.grade.form == ORIGINAL, copy.grade.complete, copy.grade.pixels, copy.grade.coded_bytes
