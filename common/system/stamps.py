"""Telling that a file has not changed, without reading all of it."""

import hashlib
import os

from .reading import change_time_ns

_COARSE_NS = 10_000_000  # FAT's times are whole multiples of this
_SAMPLES, _SAMPLE_BYTES = 8, 4096
STAMP_BYTES = 12


def stamp_of(path: str | os.PathLike[str], status: os.stat_result | None = None) -> bytes:
    """Changes when the file does, and survives a remount. Raises OSError.

    A program can set a file's date, but not its change time. FAT and Windows have no such time, and a camera without a
    clock repeats name, size and date. There, samples of the content count too.
    """
    status = status or os.stat(path)
    digest = hashlib.sha256(b"%d %d " % (status.st_size, status.st_mtime_ns))
    if change_time_ns(status) % _COARSE_NS:
        digest.update(b"%d %d" % (status.st_ino, status.st_ctime_ns))
    else:
        digest.update(os.fsencode(os.path.basename(path)))
        with open(path, "rb", buffering=0) as file:
            last = max(0, status.st_size - _SAMPLE_BYTES)
            for offset in sorted({last * step // (_SAMPLES - 1) for step in range(_SAMPLES)}):
                file.seek(offset)
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()[:STAMP_BYTES]
