"""The folder that live sources fill, as a backlog sees it."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ...common.errors import StillwireError
from .capture import Capture, Listeners
from .card import Card, WaitingFile, version_at


class FrameQueue:
    def __init__(self, folder: Path, captures: Sequence[Capture]) -> None:
        self.card, self.captures, self.running = Card(folder), captures, len(captures)
        self.on_trouble: Callable[[Capture, StillwireError | None], None] = lambda capture, error: None
        self._arrived: list[WaitingFile] = []

    def start(self, on_change: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()

        def in_loop(function: Callable[..., None], *arguments: Any) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(function, *arguments)
                loop.call_soon_threadsafe(on_change)

        folders = [each.subfolder * (len(self.captures) > 1) for each in self.captures]
        for at, (capture, folder) in enumerate(zip(self.captures, folders, strict=True)):
            own = f"{folder}-{folders[: at + 1].count(folder)}" if folders.count(folder) > 1 else folder
            calls = self._on_file, partial(self.on_trouble, capture), self._on_end
            capture.start(Path(self.card.root, own), Listeners(*(partial(in_loop, each) for each in calls)))

    def take_arrivals(self) -> list[WaitingFile]:
        arrived, self._arrived = self._arrived, []
        return arrived

    @property
    def has_more(self) -> bool:
        return bool(self.running or self._arrived)

    def close(self) -> None:
        """Blocks for a moment."""
        for capture in self.captures:
            capture.close()

    def _on_file(self, path: Path) -> None:
        if version := version_at(path.relative_to(self.card.root).as_posix(), str(path)):
            self._arrived.append(WaitingFile(self.card.root, version))

    def _on_end(self) -> None:
        self.running -= 1
