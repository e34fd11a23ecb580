"""What an inbox tells each camera of its record, so that the camera need not ask about every picture. This blocks.

An account has a random name, and a serial that counts its changes. A camera that quotes a serial from the future shows
that the inbox was restored from a backup. The account then gets a new name, as it does when the index is lost, and the
camera asks about each picture again.
"""

import os
from pathlib import Path

from ...common.binary import text_bytes
from ...common.wire.offer import ACCOUNT_BYTES, ORIGIN_BYTES, Note, Receipt
from ..storage.adoption import adopt_all
from ..storage.picture_index import PictureIndex, State

_CHECKED_AT_EACH_OFFER, _CHECKED_AT_ONCE = 4, 500
_INHERITED = "inherited"


class Accounts:
    def __init__(self, index: PictureIndex) -> None:
        self._index, self._database = index, index.database

    def is_open(self, owner: str) -> bool:
        return bool(self._database.read("SELECT 1 FROM accounts WHERE owner = ?", text_bytes(owner)))

    def open(self, owner: str, folder: Path, is_inherited: bool) -> None:
        """Reads all that is in the camera's folder. `is_inherited`: release 1.1 ran this inbox."""
        adopt_all(self._index, owner, folder)
        with self._database.transaction():
            if is_inherited and not self._database.read("SELECT 1 FROM accounts LIMIT 1"):
                self._index.set_fact(_INHERITED, True)
            statement = "INSERT OR IGNORE INTO accounts VALUES (?, ?, 0, 0)"
            self._database.write(statement, text_bytes(owner), os.urandom(ACCOUNT_BYTES))

    @property
    def is_inherited(self) -> bool:
        """Then a picture that a camera of that time delivered, and that is not here, was moved out."""
        return bool(self._index.fact(_INHERITED))

    def hear(self, owner: str, note: Note) -> None:
        statement = "UPDATE accounts SET account = ? WHERE owner = ? AND account = ? AND serial < ?"
        self._database.write(statement, os.urandom(ACCOUNT_BYTES), text_bytes(owner), note.account, note.serial)

    def fulfil(self, owner: str, picture: str, codings: list[str]) -> None:
        with self._database.transaction():
            for coding in codings:
                if not self._index.is_fulfilled(owner, picture, coding):
                    self._index.fulfil(owner, picture, coding)
                    self._count_change(owner)

    def audit_all(self, owner: str) -> None:
        after = 0
        while after := self._audit(owner, after, _CHECKED_AT_ONCE):
            pass

    def audit_some(self, owner: str) -> None:
        """In turn, so that a camera that never restarts still hears of damage."""
        for (after,) in self._database.read("SELECT audited FROM accounts WHERE owner = ?", text_bytes(owner)):
            reached = self._audit(owner, after, _CHECKED_AT_EACH_OFFER)
            self._database.write("UPDATE accounts SET audited = ? WHERE owner = ?", reached, text_bytes(owner))

    def baseline(self, owner: str, sources: bytes, told: bytes) -> bytes:
        """The first that this camera gave for those folders."""
        name = f"baseline {sources.hex()} {text_bytes(owner).hex()}"
        with self._database.transaction():
            if not isinstance(first := self._index.fact(name), bytes):
                self._index.set_fact(name, first := told)
        return first

    def receipt(self, owner: str, note: Note) -> Receipt | None:
        """With the first loss that the camera has not heard of. None if the index has just been lost."""
        read, key, damaged = self._database.read, text_bytes(owner), int(State.DAMAGED)
        with self._database.transaction():
            for (row,) in read("SELECT id FROM copies WHERE owner = ? AND state = ? AND loss = 0", key, damaged):
                self._count_change(owner)
                statement = "UPDATE copies SET loss = (SELECT serial FROM accounts WHERE owner = ?) WHERE id = ?"
                self._database.write(statement, key, row)
            for account, serial in read("SELECT account, serial FROM accounts WHERE owner = ?", key):
                query = (
                    "SELECT loss, picture FROM copies WHERE owner = ? AND state = ? AND loss > ? ORDER BY loss LIMIT 1"
                )
                for loss, picture in read(query, key, damaged, note.serial) if note.account == account else ():
                    return Receipt(account, loss, _origin(picture))
                return Receipt(account, serial)
        return None

    def _count_change(self, owner: str) -> None:
        self._database.write("UPDATE accounts SET serial = serial + 1 WHERE owner = ?", text_bytes(owner))

    def _audit(self, owner: str, after: int, count: int) -> int:
        """The row that it reached, or 0 at the end."""
        condition = "owner = ? AND path IS NOT NULL AND id > ? ORDER BY id LIMIT ?"
        copies = self._index.select(condition, text_bytes(owner), after, count)
        for copy in copies:
            self._index.checked(copy)
        return copies[-1].id if len(copies) == count else 0


def _origin(picture: str) -> bytes:
    """A picture of release 1.1's has another kind of id, which no camera knows."""
    try:
        return bytes.fromhex(picture)[:ORIGIN_BYTES]
    except ValueError:
        return b"?"
