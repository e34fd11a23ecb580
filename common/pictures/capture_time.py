"""When a picture was taken: from its EXIF or its file, and into those of the saved copy."""

import os
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import NamedTuple

from PIL import ExifTags, Image

EARLIEST, LATEST = 315_619_200, 7_258_118_400  # a clock that was never set says 1970 or 1980
_TAGS = ExifTags.Base
_DAY_MINUTES = 1440


class Taken(NamedTuple):
    seconds: int  # since 1970
    zone: int  # minutes ahead of UTC

    @classmethod
    def checked(cls, seconds: float, zone: int) -> "Taken | None":
        return cls(int(seconds), zone) if EARLIEST <= seconds < LATEST and abs(zone) < _DAY_MINUTES else None

    @classmethod
    def at(cls, seconds: float) -> "Taken | None":
        """In this machine's zone."""
        if not EARLIEST <= seconds < LATEST:
            return None
        with suppress(OverflowError, OSError):
            return cls._of(datetime.fromtimestamp(int(seconds), UTC).astimezone())
        return None

    @classmethod
    def in_exif(cls, exif: Image.Exif) -> "Taken | None":
        """With no zone of its own, it is in this machine's."""
        with suppress(Exception):  # Pillow raises many kinds on odd tags
            tags = dict(exif) | exif.get_ifd(ExifTags.IFD.Exif)
            text = tags.get(_TAGS.DateTimeOriginal) or tags.get(_TAGS.DateTimeDigitized) or tags[_TAGS.DateTime]
            year, month, day, hour, minute, second = map(int, re.findall(r"\d+", text)[:6])
            moment = datetime(year, month, day, hour, minute, second)
            if zone := re.match(r"[+-]\d\d:\d\d", str(tags.get(_TAGS.OffsetTimeOriginal))):
                return cls._of(datetime.fromisoformat(moment.isoformat() + zone[0]))
            return cls._of(moment.astimezone())
        return None

    @classmethod
    def _of(cls, moment: datetime) -> "Taken | None":
        return cls.checked(moment.timestamp(), (moment.utcoffset() or timedelta()) // timedelta(minutes=1))

    def added_to(self, metadata: bytes) -> bytes:
        """EXIF that has a capture time."""
        exif, moment = Image.Exif(), datetime.fromtimestamp(self.seconds, timezone(timedelta(minutes=self.zone)))
        with suppress(Exception):  # what a sender gave may not load, or not be written again
            exif.load(metadata)
            if _TAGS.DateTimeOriginal not in (own := exif.get_ifd(ExifTags.IFD.Exif)):
                times = {
                    _TAGS.DateTimeOriginal: f"{moment:%Y:%m:%d %H:%M:%S}",
                    _TAGS.OffsetTimeOriginal: str(moment)[-6:],
                }
                exif[ExifTags.IFD.Exif] = own | times
                return exif.tobytes()
        return metadata


def set_date(path: Path, seconds: int | None) -> None:
    with suppress(OSError, OverflowError):
        if seconds is not None and path.is_file():
            os.utime(path, (seconds, seconds))
