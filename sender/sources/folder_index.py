"""The files of a folder in the order in which they arrived, kept current by a thread.

No clock decides that order, apart from the first look: cameras' clocks step, and files are dated wrongly.
"""

import itertools
import operator
import os
import posixpath
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from typing import NamedTuple

from ...common.system.notifications import EVERYTHING, notifications_for
from .card import Card
from .folder import Cover, FileVersion, PictureFolder, uncovered

_POLL_SECONDS, _RECENT, _MOST_POLLED_FOLDERS = 0.2, 8, 64
# A whole scan is repeated after so many times its own duration: when polling, when a poll saw a sign, and otherwise.
_POLLING_REST, _PROMPTED_REST, _NOTIFIED_REST, _LEAST_NOTIFIED_SECONDS = 300, 4, 1000, 30.0
_CLOCK_SLACK_NS = 2 * 10**9


class Arrived(NamedTuple):
    serial: int
    at: float  # a time.monotonic()
    version: FileVersion


class FolderIndex:
    """`on_change` is called from the thread."""

    def __init__(self, tree: PictureFolder | Card, on_change: Callable[[], None]) -> None:
        self.tree, self._on_change = tree, on_change
        self._files: dict[str, Arrived] = {}
        self._missed: set[str] = set()
        self._serials, self._lock = itertools.count(1), threading.Lock()
        self._ready, self._stop = threading.Event(), threading.Event()
        self._scanned_at = self._scan_seconds = 0.0
        self._thread = threading.Thread(target=self._run, name="stillwire-watch", daemon=True)
        self._thread.start()

    def since(self, serial: int = 0) -> list[Arrived]:
        """The latest first. Blocks until the first scan is done."""
        self._ready.wait()
        with self._lock:
            if not serial:
                return list(reversed(self._files.values()))
            return list(itertools.takewhile(lambda each: each.serial > serial, reversed(self._files.values())))

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def look_again(self, name: str) -> None:
        """A reader has missed that file. If it is there, or when it is back, it counts as arriving."""
        with self._lock:
            self._files.pop(name, None)
            self._missed.add(name)

    def has_news(self, serial: int) -> bool:
        with self._lock:
            return any(each.serial > serial for each in itertools.islice(reversed(self._files.values()), 1))

    def close(self) -> None:
        """Blocks for a moment."""
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stop.is_set():
            identity = self._identity()
            with suppress(OSError):
                if self.tree.is_watchable and identity:
                    self._follow_notifications(identity)
                    self._start_afresh()
                    continue
            self._poll(identity)
            self._start_afresh()
        self._ready.set()

    def _names(self) -> set[str]:
        with self._lock:
            return set(self._files)

    def _take_missed(self) -> set[str]:
        with self._lock:
            missed, self._missed = self._missed, set()
        return missed

    def _identity(self) -> object:
        return self._signature([""], ("st_ino", "st_dev"))

    def _start_afresh(self) -> None:
        """Another card may hold other pictures under the same names, sizes and dates."""
        if self.tree.is_exacting and not self._stop.is_set():
            self._update([], self._names())

    def _follow_notifications(self, identity: object) -> None:
        """Until the folder is replaced, as when a card is mounted there."""
        with closing(notifications_for(self.tree.root, self._stop)) as notifications:
            self._scan(notifications.cover)
            while not self._stop.is_set() and self._identity() == identity:
                names = notifications.changed() | self._take_missed()
                self._refresh(names - {EVERYTHING}, notifications.cover)
                if EVERYTHING in names or self._has_rested(_NOTIFIED_REST, _LEAST_NOTIFIED_SECONDS):
                    self._scan(notifications.cover)

    def _poll(self, identity: object) -> None:
        """A new file changes its folder, so few calls show whether a scan is worth its cost."""
        seen, folders = None, set[str]()
        self._scan(lambda name, path: folders.add(name))
        while self._identity() == identity and not self._stop.wait(_POLL_SECONDS):
            self._refresh(self._take_missed(), uncovered)
            with self._lock:
                recent = list(itertools.islice(reversed(self._files), _RECENT))
            watched = folders if len(folders) <= _MOST_POLLED_FOLDERS else map(posixpath.dirname, recent)
            signs = self._signature({"", *recent, *watched}, ("st_mtime_ns", "st_size"))
            if self._has_rested(_POLLING_REST if signs == seen else _PROMPTED_REST):
                seen = signs
                folders.clear()
                self._scan(lambda name, path: folders.add(name))

    def _signature(self, names: Iterable[str], stat_fields: tuple[str, ...]) -> object:
        found = {}
        for name in names:
            with suppress(OSError):
                status = os.stat(os.path.join(self.tree.root, name))
                found[name] = [getattr(status, field) for field in stat_fields]
        return found

    def _has_rested(self, factor: float, least: float = 0.0) -> bool:
        return time.monotonic() - self._scanned_at > max(least, factor * self._scan_seconds)

    def _scan(self, cover: Cover = uncovered) -> None:
        started = time.monotonic()
        try:
            found = {version.name: version for version in self.tree.walk("", cover)}
            self._update(found.values(), self._names() - found.keys())
        finally:
            self._ready.set()
        self._scanned_at = time.monotonic()
        self._scan_seconds = self._scanned_at - started

    def _refresh(self, names: Iterable[str], cover: Cover) -> None:
        found, gone = list[FileVersion](), set()
        for name in names:
            if self.tree.is_folder(name):
                gone.add(name)
                found += self.tree.walk(name, cover)
            elif version := self.tree.version(name):
                found.append(version)
                if self.tree.is_exacting:  # on FAT, nothing but this event may show that it was rewritten
                    gone.add(name)
            else:
                gone.add(name)
            # What was in a folder that has gone stays listed until the next scan. Readers look again anyway.
        self._update(found, gone)

    def _update(self, versions: Iterable[FileVersion], gone: set[str]) -> None:
        files, now, now_ns = self._files, time.monotonic(), time.time_ns()
        is_same = operator.eq if self.tree.is_exacting else FileVersion.holds_same
        with self._lock:
            gone = {name for name in gone if files.pop(name, None)}
            new = [each for each in versions if each.name not in files or not is_same(files[each.name].version, each)]
            for version in sorted(new, key=lambda each: likely_arrival(each, now_ns)):
                age = 0.0 if self._ready.is_set() else (now_ns - likely_arrival(version, now_ns)[1]) / 1e9
                files.pop(version.name, None)
                files[version.name] = Arrived(next(self._serials), now - age, version)
        if new or gone:
            self._on_change()


def likely_arrival(version: FileVersion, now_ns: int) -> tuple[int, int, str]:
    """For files that were not seen arriving. A time in the future is from before the clock stepped back."""
    changed, modified = (ns * (ns < now_ns + _CLOCK_SLACK_NS) for ns in (version.changed_ns, version.modified_ns))
    return (changed if version.changed_ns else modified) // 10**9, modified, version.name
