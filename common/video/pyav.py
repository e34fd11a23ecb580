"""PyAV, which is an extra because its wheels hold GPL code."""

import importlib
from typing import Any

from ..errors import UsageError

SCALER_THREADS = 1  # PyAV keeps its scaler, whose threads a forked child would wait for in vain


def pyav(who: str = "video") -> Any:
    try:
        return importlib.import_module("av")
    except ImportError:
        raise UsageError(f"{who} needs PyAV: install Stillwire with its 'video' extra, stillwire[video]") from None
