"""The files of a folder in the order in which they arrived, kept current by a thread.

No clock decides that order, apart from the first look: cameras' clocks step, and files are dated wrongly.
"""

import itertools
import os
import posixpath
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from ...common.system.notifications import changed_paths
from .folder import FileVersion, PictureFolder

_POLL_SECONDS, _RECENT = 0.2, 8
# A whole scan is repeated after so many times its own duration: when polling, when a poll saw a sign, and otherwise.
_POLLING_REST, _PROMPTED_REST, _NOTIFIED_REST, _LEAST_NOTIFIED_SECONDS = 300, 4, 1000, 30.0
_CLOCK_SLACK_NS = 2 * 10**9


class Arrived(NamedTuple):
    serial: int
    at: float  # a time.monotonic()
    version: FileVersion


class FolderIndex:
    """`on_change` is called from the thread."""

    def __init__(self, picture_folder: PictureFolder, on_change: Callable[[], None]) -> None:
        self.picture_folder, self._on_change = picture_folder, on_change
        self._files: dict[str, Arrived] = {}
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

    def close(self) -> None:
        """Blocks for a moment."""
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            self._scan()
        finally:
            self._ready.set()
        while not self._stop.is_set():
            identity = self._signature([""], stat_fields=("st_ino", "st_dev"))
            with suppress(OSError):
                if self.picture_folder.is_watchable:
                    self._follow_notifications(identity)
                    continue
            self._poll(identity)

    def _follow_notifications(self, identity: object) -> None:
        """Until the folder is replaced, as when a card is mounted there."""
        for count, paths in enumerate(changed_paths(self.picture_folder.root, self._stop)):
            names = {os.path.relpath(path, self.picture_folder.root).replace(os.sep, "/") for path in paths}
            self._refresh(name for name in names if "/." not in "/" + name)
            if not count or self._has_rested(_NOTIFIED_REST, _LEAST_NOTIFIED_SECONDS):  # events can be dropped
                self._scan()
            if self._signature([""], ("st_ino", "st_dev")) != identity:
                return

    def _poll(self, identity: object) -> None:
        """A new file changes its folder, so few calls show whether a scan is worth its cost."""
        seen = None
        while self._signature([""], ("st_ino", "st_dev")) == identity:
            recent = list(itertools.islice(reversed(self._files), _RECENT))
            signs = self._signature({"", *recent, *map(posixpath.dirname, recent)}, ("st_mtime_ns", "st_size"))
            if self._has_rested(_POLLING_REST if signs == seen else _PROMPTED_REST):
                seen = signs
                self._scan()
            if self._stop.wait(_POLL_SECONDS):
                return

    def _signature(self, names: Iterable[str], stat_fields: tuple[str, ...]) -> object:
        found = {}
        for name in names:
            with suppress(OSError):
                status = os.stat(os.path.join(self.picture_folder.root, name))
                found[name] = [getattr(status, field) for field in stat_fields]
        return found

    def _has_rested(self, factor: float, least: float = 0.0) -> bool:
        return time.monotonic() - self._scanned_at > max(least, factor * self._scan_seconds)

    def _scan(self) -> None:
        started = time.monotonic()
        found = {version.name: version for version in self.picture_folder.walk("")}
        self._update(found.values(), self._files.keys() - found.keys())
        self._scanned_at = time.monotonic()
        self._scan_seconds = self._scanned_at - started

    def _refresh(self, names: Iterable[str]) -> None:
        found, gone = [], set()
        for name in names:
            path = os.path.join(self.picture_folder.root, name)
            if version := self.picture_folder.version(name):
                found.append(version)
            elif name in self._files:
                gone.add(name)
            elif os.path.isdir(path) and not os.path.islink(path):
                found += self.picture_folder.walk(name)
            # What was in a folder that has gone stays listed until the next scan. Readers look again anyway.
        self._update(found, gone)

    def _update(self, versions: Iterable[FileVersion], gone: set[str]) -> None:
        files, now, now_ns = self._files, time.monotonic(), time.time_ns()
        new = [each for each in versions if each.name not in files or not files[each.name].version.holds_same(each)]
        with self._lock:
            for name in gone:
                del files[name]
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
