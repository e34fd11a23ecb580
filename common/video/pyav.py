"""PyAV, which is an extra because its wheels hold GPL code."""

import importlib
from typing import Any

from ..errors import UsageError


def pyav(who: str = "video") -> Any:
    try:
        return importlib.import_module("av")
    except ImportError:
        raise UsageError(f"{who} needs PyAV: install Stillwire with its 'video' extra, stillwire[video]") from None
