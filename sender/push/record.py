"""The camera's index: what its files hold, and how much of that each inbox has. All of this blocks.

It only saves work. What it lacks is hashed again, or asked of the inbox.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ...common.binary import bytes_text, text_bytes
from ...common.system.database import Database
from ...common.wire.offer import Receipt
from .order import PushOrder

RECORD_VERSION = 2
_SCHEMA = """
CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, stamp BLOB, size INT, hash BLOB, start BLOB) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS files_by_stamp ON files (stamp);
CREATE INDEX IF NOT EXISTS files_by_hash ON files (hash);
CREATE TABLE IF NOT EXISTS inboxes (
    id INTEGER PRIMARY KEY, camera BLOB, account BLOB, serial INT, address TEXT, used INT, UNIQUE (camera, account));
CREATE TABLE IF NOT EXISTS deliveries (
    inbox INT, origin BLOB, coding BLOB, complete INT, name BLOB, PRIMARY KEY (inbox, origin, coding)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS watches (
    camera BLOB, sources BLOB, baseline BLOB, is_confirmed INT, PRIMARY KEY (camera, sources)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS skipped (camera BLOB, stamp BLOB, sources BLOB, PRIMARY KEY (camera, stamp)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS offered (
    camera BLOB, origin BLOB, name BLOB, path BLOB, hash BLOB, region TEXT, sizes TEXT, PRIMARY KEY (camera, origin)
) WITHOUT ROWID;
"""


class Content(NamedTuple):
    size: int
    hash: bytes
    start: bytes = b""  # the hash of what the file held before, if it has only grown


class Delivery(NamedTuple):
    complete: bool
    name: str


class Source(NamedTuple):
    """Of a picture that was offered."""

    name: str
    path: str
    hash: bytes
    region: str = ""
    sizes: tuple[int, ...] = ()  # of its self-contained stream, if that was the last one sent


class Heard(NamedTuple):
    has_less: bool  # the inbox may lack something that was taken for delivered
    has_more_to_say: bool


class Record:
    """`account` and `serial` are of the inbox that is presumed, until one is heard."""

    def __init__(self, path: Path | None, order: PushOrder, address: str, on_trouble: Callable[[str], None]) -> None:
        self.database = Database(path, _SCHEMA, RECORD_VERSION, on_trouble)
        self.camera, self._order, self._address = text_bytes(order.camera), order, ascii(address)
        self.account, self.serial, self.is_of_this_address = b"", 0, False
        self._heard: set[bytes] = set()
        self._begun: set[bytes] = set()  # in this run, so that there is no earlier loss to hear of

    def presume(self) -> None:
        query = (
            "SELECT account, serial, address FROM inboxes WHERE camera = ? ORDER BY address = ? DESC, used DESC LIMIT 1"
        )
        if rows := self.database.read(query, self.camera, self._address):
            self.account, self.serial, address = rows[0]
            self.is_of_this_address = address == self._address

    def content(self, stamp: bytes) -> Content | None:
        rows = self.database.read("SELECT size, hash, start FROM files WHERE stamp = ? LIMIT 1", stamp)
        return Content(*rows[0]) if rows else None

    def last_content(self, path: str) -> Content | None:
        rows = self.database.read("SELECT size, hash, start FROM files WHERE path = ?", text_bytes(path))
        return Content(*rows[0]) if rows else None

    def note_content(self, path: str, stamp: bytes, content: Content) -> None:
        self.database.write("REPLACE INTO files VALUES (?, ?, ?, ?, ?)", text_bytes(path), stamp, *content)

    def delivery(self, origin: bytes) -> Delivery | None:
        """Complete if the inbox has all that the order would give."""
        query = f"SELECT coding, complete, name FROM deliveries WHERE inbox = {_INBOX} AND origin = ?"
        rows = self.database.read(query, self.camera, self.account, origin)
        found = (
            Delivery(bool(whole and self._order.is_met_by(coding)), bytes_text(name)) for coding, whole, name in rows
        )
        return max(found, default=None)

    def note_delivery(self, account: bytes, origin: bytes, delivery: Delivery) -> None:
        statement = f"REPLACE INTO deliveries SELECT id, ?, ?, ?, ? FROM inboxes WHERE id = {_INBOX}"
        values = origin, self._order.coding, delivery.complete, text_bytes(delivery.name)
        self.database.write(statement, *values, self.camera, account)

    def source(self, origin: bytes) -> Source | None:
        query = "SELECT name, path, hash, region, sizes FROM offered WHERE camera = ? AND origin = ?"
        for name, path, file_hash, region, sizes in self.database.read(query, self.camera, origin):
            return Source(bytes_text(name), bytes_text(path), file_hash, region, tuple(map(int, sizes.split())))
        return None

    def note_source(self, origin: bytes, source: Source, replacing: bool = True) -> None:
        values = *map(text_bytes, source[:2]), source.hash, source.region, " ".join(map(str, source.sizes))
        statement = f"INSERT OR {'REPLACE' if replacing else 'IGNORE'} INTO offered VALUES (?, ?, ?, ?, ?, ?, ?)"
        self.database.write(statement, self.camera, origin, *values)

    def forget(self, path: str, origin: bytes) -> None:
        """A file that was deleted. Its picture stays known while another file holds it."""
        with self.database.transaction():
            content = self.last_content(path)
            self.database.write("DELETE FROM files WHERE path = ?", text_bytes(path))
            if content and not self.database.read("SELECT 1 FROM files WHERE hash = ? LIMIT 1", content.hash):
                self.database.write("DELETE FROM offered WHERE camera = ? AND origin = ?", self.camera, origin)
                statement = f"DELETE FROM deliveries WHERE inbox = {_INBOX} AND origin = ?"
                self.database.write(statement, self.camera, self.account, origin)

    def hear(self, receipt: Receipt | None, quoted: bytes, trusts_address: bool) -> Heard:
        """An inbox of release 1.1 gives no receipt. Only its address can name it, and nothing tells of its losses."""
        database, account = self.database, receipt.account if receipt else text_bytes(self._address)
        with database.transaction():
            rows = database.read("SELECT serial FROM inboxes WHERE camera = ? AND account = ?", self.camera, account)
            has_less = account != self.account and bool(self.account or rows)
            if not rows:
                self._begun.add(account)
                database.write("INSERT INTO inboxes (camera, account, serial) VALUES (?, ?, 0)", self.camera, account)
            serial, is_answer = rows[0][0] if rows else 0, quoted == account or account in self._begun
            forget = f"DELETE FROM deliveries WHERE inbox = {_INBOX}"
            if not receipt and not trusts_address and account not in self._heard:
                database.write(forget, self.camera, account)
                has_less |= bool(rows)
            if receipt and is_answer and receipt.serial > serial:
                serial, has_less = receipt.serial, has_less or bool(receipt.lost)
                database.write(f"{forget} AND origin = ?", self.camera, account, receipt.lost)
            used = "(SELECT 1 + coalesce(max(used), 0) FROM inboxes)"
            statement = f"UPDATE inboxes SET serial = ?, address = ?, used = {used} WHERE camera = ? AND account = ?"
            database.write(statement, serial, self._address, self.camera, account)
            self._heard.add(account)
            self.account, self.serial = account, serial
        return Heard(has_less, bool(receipt and (receipt.lost or not is_answer)))


_INBOX = "(SELECT id FROM inboxes WHERE camera = ? AND account = ?)"
