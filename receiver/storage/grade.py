"""What a copy of a picture holds, and when one copy makes another needless."""

from typing import NamedTuple

from ...common.pictures.picture import Rendered

LOSSY, EXACT, ORIGINAL = "lossy", "exact", "original"
UNKNOWN = "unknown"  # a whole copy from release 1.1, whose marks do not tell lossy from exact

# How many bytes of a whole lossy stream one byte is surely worth. It is never worth more than one.
_LEAST_WORTH, _LEAST_WORTH_OF_SCHEMES = {LOSSY: 1.0, EXACT: 0.6}, 0.3
_AS_GOOD = 0.96
_WORTH_WHEN_CUT = 0.85  # a stream that ends inside a layer is sharp in only some places


class Grade(NamedTuple):
    """Within one form and size, coded bytes order copies by their error. Across them only a wide lead does."""

    pixels: int
    coded_bytes: int
    complete: bool
    form: str  # one of the above, or the name of one of the papers' schemes
    metadata: bool = False
    restored: bool = False

    @classmethod
    def of(cls, rendered: Rendered, restored: bool = False, scheme: str = "") -> "Grade":
        descriptor, (width, height) = rendered.descriptor, rendered.image.size
        form = ORIGINAL if rendered.original else EXACT if descriptor.pixel_hash else scheme or LOSSY
        metadata = bool(descriptor.exif or rendered.original)
        return cls(width * height, rendered.coded_bytes, rendered.complete, form, metadata, restored)

    def covers(self, other: "Grade") -> bool:
        """Whether it shows all that the other does. Metadata is apart, since it can be carried over."""
        if ORIGINAL in (self.form, other.form):
            return self.form == ORIGINAL
        if self.pixels < other.pixels:
            return False
        if self._is_exact or (other._is_exact and self.pixels == other.pixels):
            return self._is_exact
        worth = 1.0 if self.form == other.form else _LEAST_WORTH.get(self.form, _LEAST_WORTH_OF_SCHEMES)
        return worth * self._useful_bytes >= other._useful_bytes

    def nearly(self) -> "Grade":
        """What is as good as this. Two codings for one budget end some bytes apart."""
        return self._replace(coded_bytes=round(_AS_GOOD * self.coded_bytes)) if self.form == LOSSY else self

    def makes_needless(self, other: "Grade") -> bool:
        return self.covers(other) and not (other.restored > self.restored and other.covers(self))

    @property
    def _is_exact(self) -> bool:
        return self.complete and self.form == EXACT

    @property
    def _useful_bytes(self) -> float:
        return self.coded_bytes * (1.0 if self.complete else _WORTH_WHEN_CUT)
