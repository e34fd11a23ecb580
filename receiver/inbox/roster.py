"""An inbox's cameras: when each was heard, and what it said of itself. All of this blocks."""

import time
from pathlib import Path
from typing import Any, NamedTuple

from ...common.binary import bytes_text, text_bytes
from ...common.errors import StillwireError
from ...common.system.database import Database
from ...common.wire.calls import PERIODS, Health
from ...common.wire.offer import SESSION_BYTES, Offer
from ..storage.output_folder import index_path
from ..storage.picture_index import INDEX_VERSION, SCHEMA, PictureIndex

_REMEMBERED_GAPS, _LEAST_GAP = 9, 60
_MISSED_CALLS, _GRACE_SECONDS, _UNKNOWN_INTERVAL = 2, 600, 13 * 3600


def open_index(inbox: Path) -> PictureIndex:
    """Of an inbox that another process may be running."""
    try:
        index_path(inbox).stat()
    except PermissionError:
        raise StillwireError(f"cannot read the index of {inbox}: run this as the user who runs the inbox") from None
    except OSError:
        raise StillwireError(f"{inbox} is no inbox, or no camera has called it yet") from None
    return PictureIndex(inbox, Database(index_path(inbox), SCHEMA, INDEX_VERSION))


class CameraState(NamedTuple):
    name: str
    heard: float | None  # times are since 1970
    last_picture: float | None  # when it arrived
    interval: float  # in which it is expected to call
    health: Health | None

    def is_late(self, now: float) -> bool:
        return not self.heard or now - self.heard > _MISSED_CALLS * self.interval + _GRACE_SECONDS

    def fields(self, now: float) -> dict[str, Any]:
        """As in `cameras --json`. What the camera has not told is None."""
        health = self.health
        has_budget = health and health.budget and 0 < health.period < len(PERIODS)
        return {
            "name": self.name,
            "late": self.is_late(now),
            "last_heard": self.heard and round(self.heard),
            "last_picture": self.last_picture and round(self.last_picture),
            "waiting": health and health.waiting,
            "failed": health and health.failed,
            "bytes_used": health.used if health and has_budget else None,
            "budget_bytes": health.budget if health and has_budget else None,
            "budget_period": PERIODS[health.period] if health and has_budget else None,
            "free_bytes": (health.free - 1) * 1_000_000 if health and health.free else None,
            "release": health and f"{health.major}.{health.minor}.{health.patch}",
        }


class Roster:
    def __init__(self, index: PictureIndex) -> None:
        self._database = index.database

    def hear(self, owner: str, offer: Offer, has_new_picture: bool) -> None:
        """Offers are answered in any order, so only the latest of a run counts."""
        now, key = time.time(), text_bytes(owner)
        with self._database.transaction():
            rows = self._database.read(
                "SELECT heard, last_picture, transfer, gaps, health FROM cameras WHERE owner = ?", key
            )
            heard, last_picture, transfer, gaps, health = rows[0] if rows else (now, None, b"", "", None)
            is_new_run = transfer[:SESSION_BYTES] != offer.transfer[:SESSION_BYTES]
            if is_new_run and now - heard >= _LEAST_GAP:
                gaps = " ".join([*gaps.split(), str(round(now - heard))][-_REMEMBERED_GAPS:])
            if is_new_run or offer.transfer > transfer:
                transfer = offer.transfer
                health = offer.note.health.to_bytes() if offer.note and offer.note.health else health
            values = key, now, now if has_new_picture else last_picture, transfer, gaps, health
            self._database.write("REPLACE INTO cameras VALUES (?, ?, ?, ?, ?, ?)", *values)

    def cameras(self) -> list[CameraState]:
        """With those that are known only by their folders."""
        query = "SELECT owner, heard, last_picture, gaps, health FROM accounts LEFT JOIN cameras USING (owner)"
        return [
            CameraState(bytes_text(owner), heard, last, _interval(gaps or "", told := Health.parse(health)), told)
            for owner, heard, last, gaps, health in sorted(self._database.read(query))
        ]


def _interval(gaps: str, health: Health | None) -> float:
    """One that is run from a timer does not know it. Its longest gap may have been an outage."""
    if health and health.interval:
        return health.interval
    seconds = sorted(map(int, gaps.split()))
    return seconds[-2] if len(seconds) > 2 else _UNKNOWN_INTERVAL
