"""Stillwire gets a picture across a bad link. docs/api.md describes the names exported here."""

from stillwire.common.errors import (
    FormatError,
    ImageError,
    NotFoundError,
    NothingToShowError,
    StillwireError,
    TransferError,
    UsageError,
)

TYPE_CHECKING = False  # the command line starts here, and `typing` is slow to load
if TYPE_CHECKING:
    from typing import Any

    from stillwire._api import Result, Sender, Stats, decode, encode, fetch, fetch_sync, follow, put

__version__ = "1.2.0"
__all__ = [
    "FormatError",
    "ImageError",
    "NotFoundError",
    "NothingToShowError",
    "Result",
    "Sender",
    "Stats",
    "StillwireError",
    "TransferError",
    "UsageError",
    "decode",
    "encode",
    "fetch",
    "fetch_sync",
    "follow",
    "put",
]


def __getattr__(name: str) -> "Any":
    """The codecs load on first use, so that `--help` and `probe` do not pay for them."""
    if name not in __all__:
        raise AttributeError(f"module 'stillwire' has no attribute '{name}'")
    import stillwire._api

    return getattr(stillwire._api, name)
