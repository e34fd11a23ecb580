"""Coding one picture for an inbox, in a worker process."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

from ...common.binary import text_bytes
from ...common.errors import DamagedImageError, UsageError
from ...common.pictures import image_in
from ...common.pictures.image_formats import SIGNATURE_BYTES, is_named_as_picture, looks_like_picture
from ...common.pictures.picture import Change, Picture, name_within, pixel_hash
from ...common.references.reference import Reference
from ...common.references.sketch import Sketch
from ...common.schemes.in_order import code_in_order
from ...common.schemes.predicted import Basis, can_be_predicted, code_on
from ...common.spec import MAX_CODED_BYTES
from ...common.units import show_bytes
from ...common.wire.held import Held
from ...common.wire.messages import MAX_NAME_BYTES
from ...common.wire.offer import Note, origin_of
from ...common.wire.overlap import preview_end
from ..sources.backlog import Waiting
from ..sources.card import WaitingFile
from ..sources.jobs import hash_of, opened_version
from ..sources.outcomes import EmptyFile
from ..transfer.payload import Payload
from .order import PushOrder
from .record import Source

# With these, a file that decodes may still be only the start of what its writer has in mind.
_PROVES_NOTHING = Change.NO_PREVIEW | Change.RAW | Change.FRAMES | Change.BANDS


class MayGrow(Exception):
    """The file may be unfinished, though nobody is known to be writing it."""


class Coded(NamedTuple):
    payload: Payload
    length: int
    file_hash: bytes
    note: Note  # with its grade
    notes: tuple[str, ...]
    is_weighted: bool
    sizes: tuple[int, ...] = ()  # the budgets at which it ends a layer, if a longer stream can continue it
    sketch: Sketch | None = None  # if it can be predicted
    reference: Reference | None = None

    def source(self, name: str, path: str, order: PushOrder) -> Source:
        return Source(name, path, self.file_hash, order.spec.region, self.sizes)


def code(
    waiting: Waiting,
    order: PushOrder,
    has_settled: bool,
    basis: Basis | None = None,
    earlier_sizes: tuple[int, ...] = (),
    preview_limit: int | None = None,
) -> Coded:
    """With no `basis` it is self-contained, and gives no reference. `preview_limit` says that one has been sent."""
    name = name_within(waiting.name, MAX_NAME_BYTES) * (len(text_bytes(waiting.name)) > order.name_bytes)
    if isinstance(waiting, WaitingFile):
        try:
            picture, file_hash = _read(waiting, order, name)
        except DamagedImageError:
            if has_settled:
                raise
            raise MayGrow from None
        if not has_settled and picture.descriptor.changes & (Change.CUT | _PROVES_NOTHING * order.spec.original):
            raise MayGrow
        picture = picture.dated(waiting.version.modified_ns / 1e9)
    else:
        picture = image_in.load(image := waiting.image, order.spec, order.policy, name).dated(waiting.published)
        file_hash = hashlib.sha256(image).digest() if isinstance(image, bytes) else pixel_hash(picture.image)
    sketch = Sketch.of(picture.image) if order.uses_references and can_be_predicted(picture, order.spec) else None
    held = reference = None
    if basis and sketch:
        if preview_limit is not None:
            basis = replace(basis, credit=preview_end(picture.budget(order.spec), preview_limit))
        coded, prediction, reference = code_on(basis, picture, order.spec, origin_of(file_hash, order.spec.region))
        held = Held(prediction.names, prediction.credit) if prediction else Held()
    else:
        coded = code_in_order(picture, order.spec, earlier_sizes)
    stream, earlier_ends, pixel_bytes, is_weighted = coded
    if len(stream) > MAX_CODED_BYTES:
        raise UsageError(f"'{waiting.name}' is over the limit of {show_bytes(MAX_CODED_BYTES)} a picture")
    note = Note(
        pixels=picture.image.width * picture.image.height,
        other_bytes=len(stream) - pixel_bytes + (held.credit if held else 0),
        exact=order.spec.lossless,
        metadata=bool(picture.descriptor.exif),
        held=held,
    )
    is_cut_original = order.spec.original and picture.descriptor.changes & Change.CUT
    notes = ("the original is cut short",) if is_cut_original else tuple(picture.notes)
    can_grow = not (order.spec.lossless or picture.attachment or (held and held.names))
    sizes = tuple(sorted({*earlier_sizes, picture.budget(order.spec)})) if can_grow else ()
    payload = Payload.from_stream(stream, earlier_ends)
    return Coded(payload, len(stream), file_hash, note, notes, is_weighted, sizes, sketch, reference)


def _read(file: WaitingFile, order: PushOrder, name: str) -> tuple[Picture, bytes]:
    with opened_version(*file.resolved()) as opened:
        if not (start := opened.read(SIGNATURE_BYTES)):
            raise EmptyFile(f"'{file.name}' is empty")
        if is_named_as_picture(file.name) and not (order.spec.original or looks_like_picture(start, True)):
            raise DamagedImageError(f"'{file.name}' is damaged: it is not an image that starts as any known kind does")
        opened.seek(0)
        return image_in.load_file(opened, f"'{file.name}'", order.spec, order.policy, name), hash_of(opened)
