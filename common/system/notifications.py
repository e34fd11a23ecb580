"""The system's word on which files have changed."""

import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress

_STEP_MS, _LONGEST_BATCH_MS, _QUIET_MS = 20, 60, 1000
# Another machine's writes raise no event here.
_SHARED = re.compile(r"nfs\d?|cifs|smb\w*|9p|vboxsf|virtiofs|drvfs|afs|ceph|lustre|fuse(\..*)?")


def changed_paths(root: str, stop: threading.Event) -> Iterator[set[str]]:
    """Until `stop`, with an empty set each second that nothing changes. Raises OSError where it cannot tell."""
    if _is_shared(root) or os.environ.get("WATCHFILES_FORCE_POLLING", "").lower() not in ("", "false", "0"):
        raise OSError("this file system sends no notifications")
    try:
        import watchfiles

        for changes in watchfiles.watch(
            root,
            watch_filter=None,
            debounce=_LONGEST_BATCH_MS,
            step=_STEP_MS,
            stop_event=stop,
            rust_timeout=_QUIET_MS,
            yield_on_timeout=True,
            force_polling=False,
        ):
            yield {path for _, path in changes}
    except (ImportError, RuntimeError, ValueError) as error:  # a limit was reached, or a name is not UTF-8
        raise OSError(str(error)) from None


def _is_shared(root: str) -> bool:
    if sys.platform == "linux":
        with suppress(OSError), open("/proc/self/mounts", errors="surrogateescape") as table:
            mounts = {os.path.join(row[1].replace("\\040", " "), ""): row[2] for row in map(str.split, table)}
            place = max((mount for mount in mounts if os.path.join(root, "").startswith(mount)), key=len, default="")
            return bool(_SHARED.fullmatch(mounts.get(place, "")))
    return root.startswith("\\\\")
