"""Stillwire gets a picture across a bad link. docs/api.md describes the names exported here."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from stillwire.common.errors import (
    FormatError,
    ImageError,
    NotFoundError,
    NothingToShowError,
    StillwireError,
    TransferError,
    UsageError,
)

if TYPE_CHECKING:
    from stillwire._api import Result, Sender, Stats, decode, encode, fetch, follow, put

__version__ = "1.0.0"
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
    "follow",
    "put",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    """The codecs load on first use, so that `--help` and `probe` do not pay for them."""
    if name not in __all__:
        raise AttributeError(f"module 'stillwire' has no attribute '{name}'")
    return getattr(importlib.import_module("stillwire._api"), name)
