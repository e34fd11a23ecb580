"""The references that a client holds of one sender's pictures, and what it says of them. All of this blocks."""

from ...common.pictures.picture import Rendered
from ...common.references.reference import Reference
from ...common.references.sketch import Sketch
from ...common.references.store import ReferenceStore, folder_tag
from ...common.schemes.layered_stream import head_of
from ...common.schemes.predicted import Basis
from ...common.system.cache_folder import cache_path, thin_folders
from ...common.wire.held import Held
from ..storage.picture_index import digest
from ..transfer.assembly import Assembly

_MOST_NAMED, _MOST_SENDERS = 8, 16  # every request repeats the names


class References:
    def __init__(self, sender: str, on_disk: bool) -> None:
        self._path = cache_path() / "references" / digest(sender)[:16] if on_disk else None
        self._store, self._has_thinned = ReferenceStore(self._path), False

    def basis(self, held: Held | None) -> Basis:
        return Basis(self._store.find(held.names if held else ()))

    def has_kin(self, sketch: Sketch) -> bool:
        return self._store.has_kin(sketch)

    def named(self, name: str, sketch: Sketch | None = None) -> tuple[bytes, ...]:
        """Those of its scene, or if that is unknown, those of its folder first."""
        held, folder = self._store.held(), folder_tag(name)
        if sketch:
            held = [each for each in held if each.sketch.is_like(sketch)]
        held.sort(key=lambda each: not sketch and each.folder != folder)
        return tuple(each.name for each in held[:_MOST_NAMED] if each.pixels())

    def for_detail(self, name: str, sketch: Sketch | None, assembly: Assembly) -> Held:
        """A predicted stream that was begun is asked for in the same way, and so continues."""
        if not (part := assembly.stored) or not (head := head_of(part)):
            return Held(self.named(name, sketch))
        origin = head.descriptor.origin
        if not (begun := head.prediction):
            is_continued = assembly.earlier_sizes or not part.missing
            return Held() if is_continued else Held(self.named(name, sketch), part.size, origin)
        if len([each for each in self._store.find(begun.names) if each.pixels()]) == len(begun.names):
            return Held(begun.names, begun.credit, origin)
        return Held(self.named(name, sketch))

    def keep(self, rendered: Rendered, name: str) -> None:
        self._store.keep(Reference.of(rendered.image, rendered.descriptor.origin, rendered.coded_bytes), name)
        if self._path and not self._has_thinned:
            self._has_thinned = True
            thin_folders(self._path.parent, _MOST_SENDERS)

    def drop(self, assembly: Assembly) -> None:
        """Those that its stream could not be decoded with."""
        if (head := head_of(assembly.stored)) and head.prediction:
            self._store.drop(head.prediction.names)
