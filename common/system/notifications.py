"""The system's word on which files have changed."""

import os
import posixpath
import sys
import threading
from typing import Protocol

from .mounts import is_remote, mount_table

_STEP_MS, _LONGEST_BATCH_MS, _QUIET_MS, _STOP_MS = 20, 60, 1000, 200
EVERYTHING = ""  # as a changed name: events were lost, so look at all


class Notifications(Protocol):
    """Names are from the root, with /. Methods raise OSError where the system cannot tell."""

    def cover(self, name: str, path: str) -> None:
        """Call for each folder before listing it, and for each link to a file."""

    def changed(self) -> set[str]:
        """Waits for up to a second."""

    def close(self) -> None: ...


def notifications_for(root: str, stop: threading.Event) -> Notifications:
    if is_remote(root) or os.environ.get("WATCHFILES_FORCE_POLLING", "").lower() not in ("", "false", "0"):
        raise OSError("this file system sends no notifications")
    if sys.platform == "linux":
        return FolderWatches(stop)
    return TreeWatch(root, stop)


class FolderWatches:
    """inotify itself, since watchfiles gives up on a tree with one unreadable folder or one name that is not UTF-8."""

    def __init__(self, stop: threading.Event) -> None:
        from inotify_simple import INotify, flags

        self._inotify, self._stop, self._flags = INotify(), stop, flags
        self._names: dict[int, set[str]] = {}  # links give a folder several
        self._exhausted: OSError | None = None
        self._root_watch, self._mounts = -1, mount_table()

    def cover(self, name: str, path: str) -> None:
        flags = self._flags
        itself = flags.DELETE_SELF | flags.MOVE_SELF | flags.ATTRIB | flags.MODIFY | flags.CLOSE_WRITE
        try:
            watch = self._inotify.add_watch(
                path, itself | flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
            )
        except (PermissionError, FileNotFoundError, NotADirectoryError):
            return  # its parent tells when that changes
        except OSError as error:
            self._exhausted = error
            return
        self._names.setdefault(watch, set()).add(name)
        if name == EVERYTHING:
            self._root_watch = watch

    def changed(self) -> set[str]:
        if self._exhausted:
            raise self._exhausted
        found = set()
        for _ in range(_QUIET_MS // _STOP_MS):
            for event in self._inotify.read(_STOP_MS, _STEP_MS):
                if event.mask & self._flags.Q_OVERFLOW:
                    found.add(EVERYTHING)
                for name in self._names.get(event.wd, ()):
                    found.add(posixpath.join(name, event.name) if event.name else name)
                if event.mask & self._flags.IGNORED:
                    self._names.pop(event.wd, None)
            if found or self._stop.is_set():
                break
        if not found and (mounts := mount_table()) != self._mounts:  # a mount on a folder raises no event
            found, self._mounts = {EVERYTHING}, mounts
        return found if self._root_watch in self._names else {EVERYTHING}

    def close(self) -> None:
        self._inotify.close()


class TreeWatch:
    """Where the system watches a whole tree by itself."""

    def __init__(self, root: str, stop: threading.Event) -> None:
        import watchfiles

        self._root, self._has_begun = root, False
        self._batches = watchfiles.watch(
            root,
            watch_filter=None,
            debounce=_LONGEST_BATCH_MS,
            step=_STEP_MS,
            stop_event=stop,
            rust_timeout=_QUIET_MS,
            yield_on_timeout=True,
            force_polling=False,
            ignore_permission_denied=True,
        )

    def cover(self, name: str, path: str) -> None:
        pass

    def changed(self) -> set[str]:
        try:
            paths = [path for _, path in next(self._batches, ())]
        except (RuntimeError, ValueError) as error:
            raise OSError(str(error)) from None
        names = {os.path.relpath(path, self._root).replace(os.sep, "/") for path in paths} - {"."}
        has_begun, self._has_begun = self._has_begun, True  # it starts to watch only at the first call
        return names if has_begun else {EVERYTHING}

    def close(self) -> None:
        self._batches.close()
