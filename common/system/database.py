"""An SQLite file that outlasts power cuts, a full disk, damage, and being removed while it is open."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from ..errors import StillwireError, VersionError, reason
from .mounts import is_remote

_LOCK_SECONDS = 30.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class IndexUnusable(StillwireError):
    """It cannot be read or written just now."""


def state_folder() -> Path:
    return platformdirs.user_state_path("stillwire", appauthor=False)


class Database:
    """Methods block, and any thread may call them.

    With `on_trouble` it only saves work: its last changes may be lost in a power cut, and where the disk fails, it says
    so and goes on in memory. With no `path` it starts there.
    """

    def __init__(
        self, path: Path | None, schema: str, version: int, on_trouble: Callable[[str], None] | None = None
    ) -> None:
        self.path, self._schema, self._version, self._on_trouble = path, schema, version, on_trouble
        self._connection: sqlite3.Connection | None = None
        self._inode, self._lock = 0, threading.RLock()

    def read(self, query: str, *values: object) -> list[tuple]:
        return self._run(query, values)

    def write(self, statement: str, *values: object) -> None:
        self._run(statement, values)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keeps other threads and processes from writing meanwhile. It may nest."""
        with self._lock:
            if self._connection and self._connection.in_transaction:
                yield
                return
            self._run("BEGIN IMMEDIATE", ())
            try:
                yield
            finally:  # even after an error, since what is noted here has happened to the files
                if self._connection and self._connection.in_transaction:
                    self._run("COMMIT", ())

    def close(self) -> None:
        with self._lock, suppress(sqlite3.Error):
            connection, self._connection = self._connection, None
            if connection:
                connection.close()

    def _run(self, statement: str, values: tuple[object, ...]) -> list[tuple]:
        with self._lock:
            try:
                return self._connect().execute(statement, values).fetchall()
            except (sqlite3.DatabaseError, OSError, VersionError) as error:
                if not self.path or isinstance(error, sqlite3.IntegrityError | sqlite3.ProgrammingError):
                    raise
                self._recover(self.path, error)
            return [] if statement == "COMMIT" else self._run(statement, values)

    def _recover(self, path: Path, error: Exception) -> None:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
            self.close()
            with suppress(OSError):
                os.replace(path, path.with_name(f"{path.name}.damaged"))
                return
        trouble = f"cannot use {path}: {reason(error)}"
        if not self._on_trouble:
            self.close()
            raise IndexUnusable(trouble) from None
        failed, self._connection, self.path = self._connection, None, None
        with suppress(sqlite3.Error):
            if failed:
                failed.rollback()
                failed.backup(self._connect())
                failed.close()
        self._on_trouble(trouble)

    def _connect(self) -> sqlite3.Connection:
        if self._connection and self.path and not self._connection.in_transaction and self._inode != _inode(self.path):
            self.close()
        if not self._connection:
            self._connection = self._open()
        return self._connection

    def _open(self) -> sqlite3.Connection:
        if self.path:
            self.path.parent.parent.mkdir(parents=True, exist_ok=True)
            self.path.parent.mkdir(0o700, exist_ok=True)
        name = self.path or ":memory:"
        connection = sqlite3.connect(name, _LOCK_SECONDS, isolation_level=None, check_same_thread=False)
        try:
            if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > self._version:
                raise VersionError(f"it is of version {version}, and this release reads {self._version}")
            # A write-ahead log needs shared memory, which a network share cannot give.
            logged = self.path and not is_remote(str(self.path.parent))
            connection.execute(f"PRAGMA journal_mode = {'WAL' if logged else 'TRUNCATE'}")
            connection.execute(f"PRAGMA synchronous = {'NORMAL' if logged and self._on_trouble else 'FULL'}")
            if version < self._version:  # later versions only add to the schema
                connection.executescript(
                    f"BEGIN IMMEDIATE; {self._schema} PRAGMA user_version = {self._version}; COMMIT"
                )
        except BaseException:
            connection.close()
            raise
        self._inode = _inode(self.path) if self.path else 0
        return connection


def _inode(path: Path) -> int:
    try:
        return os.stat(path).st_ino
    except OSError:
        return -1
