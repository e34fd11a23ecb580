"""Which file systems are another machine's, where the kernel does not see every writer."""

import os
import re
from contextlib import suppress

_REMOTE = r"nfs\d?|cifs|smb\w*|9p|vboxsf|virtiofs|drvfs|afs|ceph|lustre|fuse(\..*)?"


def mount_table() -> str:
    """Empty where the system has none to read."""
    with suppress(OSError), open("/proc/self/mounts", errors="surrogateescape") as table:
        return table.read()
    return ""


def is_remote(path: str) -> bool:
    real = os.path.join(os.path.realpath(path), "")
    rows = map(str.split, mount_table().splitlines())
    kinds = {os.path.join(row[1].replace("\\040", " "), ""): row[2] for row in rows}
    place = max((mount for mount in kinds if real.startswith(mount)), key=len, default="")
    return bool(re.fullmatch(_REMOTE, kinds.get(place, ""))) or real.startswith("\\\\")
