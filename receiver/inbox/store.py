"""An inbox's disk: what it holds of an offer, whether there is room, and keeping what comes. All of this blocks."""

import logging
import os
import shutil
import time
from pathlib import Path

from ...common.binary import text_bytes
from ...common.errors import StillwireError
from ...common.pictures.file_names import camera_folder
from ...common.pictures.picture import Rendered
from ...common.references.reference import MissingReference, Reference
from ...common.references.store import ReferenceStore
from ...common.schemes.predicted import Basis
from ...common.spec import Spec
from ...common.wire.held import Held
from ...common.wire.offer import Holding, Offer, Purpose, Receipt
from ..storage.adoption import Label, owner_hash
from ..storage.grade import EXACT, LOSSY, ORIGINAL, Grade
from ..storage.output_folder import OWN_FOLDER, Kept, OutputFolder, index_path
from ..storage.part_store import StoredPicture, parts_folder
from ..storage.picture_index import digest
from .accounts import Accounts
from .album import Album
from .request_book import RequestBook
from .roster import Roster

log = logging.getLogger("stillwire.sender")

_PNG_PER_CODED_BYTE, _PNG_PER_PIXEL = 25, 4  # at most about
_STATUS_BYTES = 57  # at most, with its seal and without its text


class DiskFull(StillwireError):
    def __init__(self, for_all: bool) -> None:
        super().__init__("its disk is full" if for_all else "its disk is too full for this picture")
        self.for_all = for_all


def owner_of(offer: Offer) -> str:
    return camera_folder(offer.camera)


def full_name(offer: Offer) -> str:
    return f"{owner_of(offer)}/{offer.name}"


class Store:
    def __init__(self, folder: Path, least_free: int, saved_format: str) -> None:
        self._output, self._least_free = OutputFolder(folder, True, saved_format), least_free
        self.index = self._output.index
        self.roster, self._requests = Roster(self.index), RequestBook(self.index)
        self._accounts, self._parts = Accounts(self._output.index), parts_folder(folder / OWN_FOLDER / "parts")
        self._is_inherited = self._parts.path.exists() and not index_path(folder).exists()

    def close(self) -> None:
        self._output.close()

    def open_account(self, owner: str) -> None:
        if not self._accounts.is_open(owner):
            self._accounts.open(owner, self._output.folder_of(owner), self._is_inherited)
            self._is_inherited = False

    def open_all(self) -> None:
        """For the page, which shows the cameras that have not called since the index was made."""
        for entry in os.scandir(self._output.path):
            if entry.is_dir(follow_symlinks=False) and not entry.name.startswith("."):
                self.open_account(entry.name)
        Album(self.index).fill()

    def holding(self, offer: Offer) -> Holding:
        """WHOLE if the offer would add nothing."""
        label, note = _label(offer), offer.note
        if note:
            self._accounts.hear(label.owner, note)
            if note.purpose == Purpose.GREET:
                self._accounts.audit_all(label.owner)
            if note.purpose >= Purpose.GREET:
                return Holding.NOTHING
        if self._output.fulfils(label, _codings(offer), _grade(offer)):
            return Holding.WHOLE
        if held := self._output.held(label):
            lacks_metadata = note and note.metadata and not any(copy.grade.metadata for copy in held)
            return Holding.NOTHING if lacks_metadata else Holding.PREVIEW
        is_vouched_for = note and note.purpose == Purpose.VOUCH and self._accounts.is_inherited
        was_moved = is_vouched_for and not self._output.index.copies(label.owner, label.picture)
        return Holding.WHOLE if was_moved else Holding.NOTHING

    def check_room(self, offer: Offer) -> None:
        self._output.path.mkdir(parents=True, exist_ok=True)
        spare, file_bytes = shutil.disk_usage(self._output.path).free - self._least_free, offer.length
        if not offer.is_original:
            file_bytes *= _PNG_PER_CODED_BYTE
            if offer.note:
                file_bytes = min(file_bytes, _PNG_PER_PIXEL * offer.note.pixels + offer.length)
        if spare < offer.length + file_bytes:  # its stream lies beside it for a moment
            raise DiskFull(for_all=spare <= 0)

    def parts(self, offer: Offer) -> StoredPicture:
        label = _label(offer)
        earlier = (f"{each}/{_stream(offer)}" for each in label.aliases)
        return StoredPicture(self._parts, [digest(label.owner, label.picture), *earlier], Spec())

    def basis(self, offer: Offer) -> Basis:
        """Raises MissingReference."""
        names = offer.note.held.names if offer.note and offer.note.held else ()
        if len(found := tuple(each for each in self._references(offer).find(names) if each.pixels())) < len(names):
            raise MissingReference
        return Basis(found)

    def keep_reference(self, offer: Offer, rendered: Rendered) -> None:
        reference = Reference.of(rendered.image, offer.origin, rendered.coded_bytes)
        if shutil.disk_usage(self._output.path).free - self._least_free > 2 * reference.pixel_bytes:
            self._references(offer).keep(reference, offer.name)

    def drop_references(self, offer: Offer, basis: Basis) -> None:
        self._references(offer).drop(each.name for each in basis.references)

    def _references(self, offer: Offer) -> ReferenceStore:
        return ReferenceStore(self._output.path / OWN_FOLDER / "references" / owner_hash(owner_of(offer)))

    def keep(self, offer: Offer, rendered: Rendered, restored: bool) -> Kept:
        """A name that was too long for the offer is in the stream."""
        label = _label(offer)._replace(name=f"{owner_of(offer)}/{rendered.descriptor.name or offer.name}")
        kept = self._output.keep(label, rendered, Grade.of(rendered, restored), _stream(offer))
        if rendered.complete and offer.note and offer.note.completes not in (b"", offer.origin):
            self._output.drop_start(label, offer.note.completes.hex())
        return kept

    def conclude(self, offer: Offer, holding: Holding, had_it: bool) -> str | None:
        """The answer's text. None if the index was lost meanwhile."""
        owner, accounts, note = owner_of(offer), self._accounts, offer.note
        with self._output.index.database.transaction():
            if holding == Holding.WHOLE:
                accounts.fulfil(owner, offer.origin.hex(), _codings(offer))
            self.roster.hear(owner, offer, not had_it and holding != Holding.NOTHING)
            if not note:
                return ""
            if note.reply.number and (note.reply.denial or holding == Holding.WHOLE):
                asked = self._requests.settle(owner, note.reply.number, note.reply.denial)
                if asked and asked.cause:
                    log.warning("the request for %r (%s) is refused: %s", asked.name, asked.wish, asked.cause)
            if holding == Holding.WHOLE:
                accounts.audit_some(owner)
            if not (receipt := accounts.receipt(owner, note)):
                return None
            baseline = note.baseline and accounts.baseline(owner, offer.origin, note.baseline)
            request = self._requests.next_after(owner, note.reply.heard)
        held = note.held and Held(tuple(each.name for each in self._references(offer).held()))
        now = round(time.time()) if note.health and note.health.budget else 0
        receipt = receipt._replace(baseline=baseline, had_it=had_it and holding == Holding.WHOLE)
        return _fitted(receipt._replace(held=held, request=request, time=now), offer.packet_size - _STATUS_BYTES)


def _fitted(receipt: Receipt, room: int) -> str:
    """The oldest references go first, and then the request, which a later call will bring."""
    while len(text_bytes(text := receipt.to_text())) > room and (
        receipt.request or (receipt.held and receipt.held.names)
    ):
        if receipt.held and receipt.held.names:
            receipt = receipt._replace(held=Held(receipt.held.names[:-1]))
        else:
            receipt = receipt._replace(request=None)
    return text


def _label(offer: Offer) -> Label:
    picture, earlier_id = offer.origin.hex(), digest(offer.camera, offer.name, offer.origin)
    return Label(owner_of(offer), picture, full_name(offer), (earlier_id,), lambda path, origin: origin == picture)


def _stream(offer: Offer) -> str:
    return f"{offer.picture_id:08x}"


def _codings(offer: Offer) -> list[str]:
    """The names under which it may have been delivered before."""
    if not offer.note:
        return [_stream(offer)]
    return [f"order {offer.note.order.hex()}", *[_stream(offer)] * (offer.note.purpose == Purpose.OFFER)]


def _grade(offer: Offer) -> Grade | None:
    """Of all of it, if the offer tells."""
    if offer.is_original:
        return Grade(0, 0, True, ORIGINAL)
    if not (note := offer.note) or not note.pixels:
        return None
    coded_bytes = offer.length - note.other_bytes + (note.held.credit if note.held else 0)
    return Grade(note.pixels, coded_bytes, True, EXACT if note.exact else LOSSY, note.metadata)
