"""Sorting files by what is known of them, with none read whole, and hashing one when its turn comes. This blocks."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from ...common.errors import UnsupportedImageError
from ...common.pictures.image_formats import SIGNATURE_BYTES, unsupported_name
from ...common.system.stamps import stamp_of
from ...common.wire.offer import origin_of
from ..sources.backlog import Waiting, arrival_of
from ..sources.card import WaitingFile
from ..sources.jobs import StillBeingWritten, opened_version
from ..sources.outcomes import Fate, Outcome, check_is_file, left_out
from .ledger import Ledger, Stage
from .order import PushOrder
from .record import Content, Record
from .selection import Selection
from .skipping import Skipping

_BLOCK_BYTES = 1 << 20


class Surveyed(NamedTuple):
    waiting: Waiting
    outcome: Outcome | None = None  # if there is nothing to send
    is_seen: bool = False  # the inbox has at least a preview


class Survey:
    def __init__(self, record: Record, order: PushOrder, skipping: Skipping, selection: Selection) -> None:
        self._selection = selection
        self.ledger, self.skips = Ledger(None), False
        self._record, self._order, self._skipping = record, order, skipping

    def begin_watch(self, present: Sequence[Waiting]) -> None:
        """Only the first run skips what is there. On a later one, that is what came meanwhile."""
        if self._skipping.recall():
            return
        stamps = self._stamps(present) if self.skips or self.ledger.exists else []
        if self.ledger.exists:
            self._skipping.begin(
                [each for file, each in stamps if self.ledger.stage(file.version) is Stage.SKIPPED], True
            )
        elif not self.skips or any(stamp in self._skipping for _, stamp in stamps):  # the card is mounted elsewhere
            self._skipping.begin([], True)
        else:
            self._skipping.begin_first([stamp for _, stamp in stamps])

    def restore_baseline(self, baseline: bytes, present: Sequence[Waiting]) -> bool:
        return self._skipping.restore(baseline, [stamp for _, stamp in self._stamps(present)])

    def sort(self, found: Sequence[Waiting]) -> list[Surveyed]:
        return [self._surveyed(each) if isinstance(each, WaitingFile) else Surveyed(each) for each in found]

    def inspect(self, file: WaitingFile) -> Content:
        check_is_file(file)
        with suppress(OSError):
            if known := self._record.content(stamp_of(file.version.path)):
                return known
        with opened_version(*file.resolved()) as opened:
            if not self._order.spec.original and (kind := unsupported_name(opened.read(SIGNATURE_BYTES))):
                raise UnsupportedImageError(f"'{file.name}' is unsupported: {kind}; --original carries it")
            stamp = stamp_of(file.version.path)
            content = _hashed(opened, self._record.last_content(file.version.path))
            if file.as_it_is_now() != file:  # then the stamp may be of another state
                raise StillBeingWritten
        self._record.note_content(file.version.path, stamp, content)
        return content

    def origin(self, file_hash: bytes) -> bytes:
        return origin_of(file_hash, self._order.spec.region)

    def _surveyed(self, file: WaitingFile) -> Surveyed:
        if objection := self._selection.objection(file.name, file.is_file):
            return Surveyed(file, Outcome(file.name, Fate.SKIPPED, (objection,)))
        if outcome := left_out(file, self._order.spec.original):
            return Surveyed(file, outcome)
        stamp = _stamp(file)
        content = self._record.content(stamp)
        delivery = content and self._record.delivery(self.origin(content.hash))
        if delivery and delivery.complete:
            notes = (f"it is stored as {delivery.name}",) * (delivery.name != file.name)
            return Surveyed(file, Outcome(file.name, Fate.UP_TO_DATE, notes))
        if self.skips and not delivery and file.source != file.version.path and stamp in self._skipping:
            return Surveyed(
                file, Outcome(file.name, Fate.SKIPPED, ("it was there at the first run with --skip-existing",))
            )
        return Surveyed(file, None, bool(delivery) or self.ledger.stage(file.version) is Stage.DELIVERED)

    def _stamps(self, present: Sequence[Waiting]) -> list[tuple[WaitingFile, bytes]]:
        files = (each for each in present if isinstance(each, WaitingFile) and each.source != each.version.path)
        stamped = (
            (file, _stamp(file))
            for file in sorted(files, key=arrival_of)
            if not left_out(file, self._order.spec.original)
        )
        return [each for each in stamped if each[1]]


def _stamp(file: WaitingFile) -> bytes:
    with suppress(OSError):
        if file.is_file:
            return stamp_of(file.version.path)
    return b""


def _hashed(file: BinaryIO, before: Content | None) -> Content:
    digest, start = hashlib.sha256(), b""
    file.seek(0)
    if before:
        while block := file.read(min(_BLOCK_BYTES, before.size - file.tell())):
            digest.update(block)
        start = before.hash if digest.digest() == before.hash else b""
    while block := file.read(_BLOCK_BYTES):
        digest.update(block)
    return Content(file.tell(), digest.digest(), before.start if before and digest.digest() == before.hash else start)
