"""Every error that Stillwire raises on purpose."""

import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_OVERRIDES = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


class StillwireError(Exception):
    """The base of all Stillwire errors. Its text is one line that names the cause."""


class UsageError(StillwireError, ValueError):
    """An argument or option makes no sense."""


class ImageError(StillwireError):
    """A picture cannot be read, coded or written."""


class DamagedImageError(ImageError):
    """A file is not a whole picture: it is broken, or not yet fully written."""


class UnreadableError(ImageError):
    """The system will not give a file's bytes."""


class UnsupportedImageError(ImageError):
    """A file is a picture, but of a kind that cannot be read. A reader gives just the kind."""


class UnexpectedError(ImageError):
    """A fault in Stillwire or a library that one picture brought out."""


class NothingToShowError(StillwireError):
    """Too few packets have arrived for even a preview."""


class TransferError(StillwireError):
    """The other side is absent or refused, or a socket cannot be opened."""


class NoAnswer(TransferError):
    """Nothing came back, or the far end fell silent."""


class GaveUp(NoAnswer):
    """After waiting as long as the timeout allows."""


class NotFoundError(TransferError):
    """The sender has no picture of that name."""


class FormatError(StillwireError):
    """Bytes from the wire or from a file do not follow their format."""


class VersionError(FormatError):
    """Bytes are in a version of their format that this release does not know."""


@contextmanager
def one_picture(*expected: type[Exception]) -> Iterator[None]:
    """Around work on one picture. A fault of ours or a library's becomes that picture's error, and spares the rest."""
    try:
        yield
    except MemoryError:
        raise ImageError("there is not enough memory for this picture") from None
    except Exception as error:
        if isinstance(error, (StillwireError, *expected)):
            raise
        cause = printable(f"{type(error).__name__}: {error}".removesuffix(": "))
        raise UnexpectedError(f"an unexpected error ({cause})") from error


def reason(error: BaseException) -> str:
    """The cause of a system or library error, without its number and path."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def printable(text: str) -> str:
    """Text from a peer or a file name, made safe for a terminal."""
    return "".join(c if is_shown(c) else c.encode("unicode_escape").decode() for c in text)


def is_shown(character: str) -> bool:
    """Spaces, joiners and characters newer than this Python are text. Controls and changes of direction are not."""
    if character.isprintable():
        return True
    kind = unicodedata.category(character)
    return kind in ("Zs", "Co", "Cn") or (kind == "Cf" and unicodedata.bidirectional(character) not in _OVERRIDES)


def warn_of(notes: list[str]) -> None:
    """For a caller of the API who asked for an exact copy and cannot have one."""
    for note in notes:
        warnings.warn(f"not lossless: {note}", stacklevel=3)
