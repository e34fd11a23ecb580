"""Ignoring a library's warnings in one thread. `warnings.catch_warnings` acts on all, and is not safe among them."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast


class _InThisThread:
    """Stands where a filter has its message pattern."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    filters, ours = cast(list[Any], warnings.filters), ("ignore", _InThisThread(), Warning, None, 0)
    filters.insert(0, ours)
    try:
        yield
    finally:
        with suppress(ValueError):  # another thread reset the filters
            filters.remove(ours)
