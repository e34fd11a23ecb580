"""The record of an output folder: which picture each file shows, how well, and what has become of it.

A file is written before its row, and a row is checked against its file before it is believed. So a power cut between
the two loses nothing. All of this blocks.
"""

import enum
import hashlib
import os
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...common.binary import bytes_text, text_bytes
from ...common.system.database import Database
from ...common.system.stamps import stamp_of
from . import marks
from .grade import ORIGINAL, Grade

INDEX_VERSION = 2
SCHEMA = """
CREATE TABLE IF NOT EXISTS copies (
    id INTEGER PRIMARY KEY, owner BLOB, picture TEXT, path BLOB UNIQUE,
    pixels INT, coded_bytes INT, complete INT, form TEXT, metadata INT, restored INT,
    coding TEXT, traits INT, seal TEXT, stamp BLOB, state INT, loss INT DEFAULT 0);
CREATE INDEX IF NOT EXISTS copies_of_picture ON copies (picture, owner);
CREATE INDEX IF NOT EXISTS copies_of_owner ON copies (owner, id) WHERE path IS NOT NULL;
CREATE INDEX IF NOT EXISTS copies_lost ON copies (owner, state, loss);
CREATE INDEX IF NOT EXISTS copies_with_seal ON copies (seal, owner);
CREATE TABLE IF NOT EXISTS fulfilled (
    owner BLOB, picture TEXT, coding TEXT, PRIMARY KEY (owner, picture, coding)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS sightings (
    owner BLOB, edition TEXT, picture TEXT, PRIMARY KEY (owner, edition)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS accounts (owner BLOB PRIMARY KEY, account BLOB, serial INT, audited INT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS shots (id INTEGER PRIMARY KEY, owner BLOB, picture TEXT, taken INT, UNIQUE (owner, picture));
CREATE INDEX IF NOT EXISTS shots_by_time ON shots (taken);
CREATE INDEX IF NOT EXISTS shots_of_owner ON shots (owner, taken);
CREATE TABLE IF NOT EXISTS cameras (
    owner BLOB PRIMARY KEY, heard REAL, last_picture REAL, transfer BLOB, gaps TEXT, health BLOB) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS requests (
    id INTEGER PRIMARY KEY AUTOINCREMENT, owner BLOB, picture TEXT, name BLOB, spec BLOB, had INT, asked REAL,
    state TEXT, denial INT DEFAULT 0);
CREATE INDEX IF NOT EXISTS requests_of_owner ON requests (owner, state);
"""
_COLUMNS = (
    "owner, picture, path, pixels, coded_bytes, complete, form, metadata, restored, coding, traits, seal, stamp, state"
)


class State(enum.IntEnum):
    SOUND = 0
    EDITED = 1  # it is the operator's now, and is never replaced
    DAMAGED = 2
    MOVED = 3


class Trait(enum.IntFlag):
    MINOR = 1  # a region, a raw file's preview or a part: it leaves its name to the photograph
    CUT = 2
    STAND_IN = 4  # the preview of an original
    PREDICTED = marks.PREDICTED


@dataclass(eq=False)
class Copy:
    owner: str  # the camera, or in a mirror the source's name
    picture: str
    path: Path | None  # None once it has been moved away
    grade: Grade
    coding: str = ""
    traits: int = 0
    seal: str = ""
    stamp: bytes = b""
    state: int = State.SOUND
    id: int = 0


class PictureIndex:
    def __init__(self, folder: Path, database: Database) -> None:
        self.folder, self.database = folder, database

    def copies(self, owner: str, picture: str) -> list[Copy]:
        return [self.checked(copy) for copy in self.select("picture = ? AND owner = ?", picture, text_bytes(owner))]

    def at(self, path: Path) -> Copy | None:
        return next(iter(self.select("path = ?", self._stored(path))), None)

    def select(self, condition: str, *values: object) -> list[Copy]:
        """As last seen."""
        rows = self.database.read(f"SELECT {_COLUMNS}, id FROM copies WHERE {condition}", *values)
        return [
            Copy(bytes_text(row[0]), row[1], row[2] and self.folder / bytes_text(row[2]), Grade(*row[3:9]), *row[9:])
            for row in rows
        ]

    def save(self, copy: Copy) -> None:
        """Any other copy that was at its path has been moved away."""
        path, moved = copy.path and self._stored(copy.path), int(State.MOVED)
        described = copy.coding, int(copy.traits), copy.seal, copy.stamp, int(copy.state)
        values = text_bytes(copy.owner), copy.picture, path, *copy.grade, *described
        with self.database.transaction():
            self.database.write(
                "UPDATE copies SET path = NULL, state = ? WHERE path = ? AND id != ?", moved, path, copy.id
            )
            self.database.write(
                f"REPLACE INTO copies (id, {_COLUMNS}) VALUES (?{', ?' * len(values)})", copy.id or None, *values
            )
            copy.id = copy.id or self.database.read("SELECT last_insert_rowid()")[0][0]
            self.date(copy)

    def date(self, copy: Copy) -> None:
        """A picture was taken when its first file says."""
        with suppress(OSError):
            if copy.path:
                values = text_bytes(copy.owner), copy.picture, max(0, int(copy.path.stat().st_mtime))
                self.database.write("INSERT OR IGNORE INTO shots (owner, picture, taken) VALUES (?, ?, ?)", *values)

    def forget(self, copy: Copy) -> None:
        self.database.write("DELETE FROM copies WHERE id = ?", copy.id)

    def checked(self, copy: Copy) -> Copy:
        """Brought up to date with its file, which is read only if it has been touched."""
        if not copy.path or _stamp(copy.path) == copy.stamp:
            return copy
        with self.database.transaction():  # the file may be in the middle of being replaced
            if not (current := self.select("id = ? AND picture = ?", copy.id, copy.picture)):
                return Copy(copy.owner, copy.picture, None, copy.grade, state=State.DAMAGED)
            if (copy := current[0]).path and _stamp(copy.path) != copy.stamp:
                self.examine(copy)
            return copy

    def examine(self, copy: Copy) -> None:
        assert copy.path
        was, stamp = copy.state, _stamp(copy.path)
        if stamp is None:
            # What was damaged is still needed, though its file has been cleared away.
            copy.path, copy.state = None, State.DAMAGED if was == State.DAMAGED else State.MOVED
        else:
            copy.stamp, copy.state = stamp, _condition(copy)
        with self.database.transaction():
            self.save(copy)
            if copy.state == State.DAMAGED:
                self.unfulfil(copy.owner, copy.picture)

    def fulfil(self, owner: str, picture: str, coding: str) -> None:
        self.database.write("REPLACE INTO fulfilled VALUES (?, ?, ?)", text_bytes(owner), picture, coding)

    def unfulfil(self, owner: str, picture: str) -> None:
        self.database.write("DELETE FROM fulfilled WHERE owner = ? AND picture = ?", text_bytes(owner), picture)

    def is_fulfilled(self, owner: str, picture: str, coding: str) -> bool:
        """Whether that coding would add nothing, as was found once."""
        query = "SELECT 1 FROM fulfilled WHERE owner = ? AND picture = ? AND coding = ?"
        return bool(self.database.read(query, text_bytes(owner), picture, coding))

    def sight(self, owner: str, edition: str, picture: str) -> None:
        self.database.write("REPLACE INTO sightings VALUES (?, ?, ?)", text_bytes(owner), edition, picture)

    def sighted(self, owner: str, edition: str) -> str | None:
        """The picture that a sender's file held when it was in that state."""
        query = "SELECT picture FROM sightings WHERE owner = ? AND edition = ?"
        return next((row[0] for row in self.database.read(query, text_bytes(owner), edition)), None)

    def rename(self, owner: str, earlier: str, picture: str) -> None:
        """Two ids have turned out to be one picture's."""
        if earlier != picture and self.select("picture = ? AND owner = ?", earlier, text_bytes(owner)):
            with self.database.transaction():
                for table in ("copies", "fulfilled", "sightings", "shots"):
                    statement = f"UPDATE OR REPLACE {table} SET picture = ? WHERE picture = ? AND owner = ?"
                    self.database.write(statement, picture, earlier, text_bytes(owner))

    def fact(self, name: str) -> object:
        return next((row[0] for row in self.database.read("SELECT value FROM facts WHERE name = ?", name)), None)

    def set_fact(self, name: str, value: object) -> None:
        self.database.write("REPLACE INTO facts VALUES (?, ?)", name, value)

    def _stored(self, path: Path) -> bytes:
        return text_bytes(path.relative_to(self.folder).as_posix())


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def _stamp(path: Path) -> bytes | None:
    """None if no file is there. One that cannot be reached just now has a stamp that no other has."""
    try:
        status = os.lstat(path)
        return stamp_of(path, status) if stat.S_ISREG(status.st_mode) else None
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        return b"?"


def _condition(copy: Copy) -> int:
    assert copy.path
    try:
        data = copy.path.read_bytes()
    except PermissionError:
        return State.EDITED
    except OSError:
        return State.DAMAGED
    seal = marks.seal_of(data if copy.grade.form == ORIGINAL else marks.unmarked(data))
    if seal == copy.seal or (not copy.seal and marks.looks_unedited(data)):
        copy.seal = seal
        return State.SOUND
    return State.EDITED if marks.opens(data) else State.DAMAGED
