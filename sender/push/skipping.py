"""Which files `--skip-existing` leaves out: those that were there at the first run. All of this blocks.

A camera that has lost its state would take every run for the first. So a hash of the first run's files, the baseline,
is kept by the inbox and with the folders. The camera finds those files again as the oldest that give that hash.
"""

import os
from collections.abc import Iterable
from itertools import accumulate

from ...common.binary import text_bytes
from ...common.system.attributes import read_attribute, write_attribute
from ...common.wire.offer import BASELINE_BYTES, origin_of
from .record import Record


class Skipping:
    def __init__(self, record: Record, folders: Iterable[str]) -> None:
        self._folders = sorted(map(os.path.realpath, folders))
        self.sources = origin_of(text_bytes("\0".join(self._folders)))
        self._attribute = f"first-run.{origin_of(record.camera + self.sources).hex()}"
        self.baseline, self.is_confirmed = b"", True
        self._database, self._camera = record.database, record.camera

    def recall(self) -> bool:
        """Whether these folders have been watched before."""
        query = "SELECT baseline, is_confirmed FROM watches WHERE camera = ? AND sources = ?"
        if rows := self._database.read(query, self._camera, self.sources):
            self.baseline, self.is_confirmed = rows[0]
        return bool(rows)

    def begin_first(self, stamps: list[bytes]) -> None:
        """The folders may know better, even if no inbox was reached in the first run."""
        if noted := next(filter(None, (read_attribute(each, self._attribute) for each in self._folders)), b""):
            self.restore(noted, stamps, False)
        else:
            self.begin(stamps, False)
            for folder in self._folders:
                write_attribute(folder, self._attribute, self.baseline)

    def begin(self, stamps: list[bytes], is_confirmed: bool) -> None:
        self.baseline, self.is_confirmed = _baselines(stamps)[-1], is_confirmed
        with self._database.transaction():
            self._database.write("DELETE FROM skipped WHERE camera = ? AND sources = ?", self._camera, self.sources)
            for stamp in stamps:
                self._database.write("REPLACE INTO skipped VALUES (?, ?, ?)", self._camera, stamp, self.sources)
            self._save()

    def confirm(self) -> None:
        self.is_confirmed = True
        self._save()

    def restore(self, baseline: bytes, stamps: list[bytes], is_confirmed: bool = True) -> bool:
        """Whether those files were found among these, the oldest first. If not, nothing is left out."""
        found = baseline in (baselines := _baselines(stamps))
        self.begin(stamps[: baselines.index(baseline)] if found else [], is_confirmed)
        return found

    def __contains__(self, stamp: bytes) -> bool:
        return bool(self._database.read("SELECT 1 FROM skipped WHERE camera = ? AND stamp = ?", self._camera, stamp))

    def _save(self) -> None:
        values = self._camera, self.sources, self.baseline, self.is_confirmed
        self._database.write("REPLACE INTO watches VALUES (?, ?, ?, ?)", *values)


def _baselines(stamps: list[bytes]) -> list[bytes]:
    """Of none of them, the first, the first two, and so on."""
    sums = accumulate((int.from_bytes(stamp[:BASELINE_BYTES]) for stamp in stamps), initial=0)
    return [(each % (1 << 8 * BASELINE_BYTES)).to_bytes(BASELINE_BYTES) for each in sums]
