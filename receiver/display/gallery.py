"""The local page that shows a mirror's pictures as they sharpen. They stay on the disk until it asks for them."""

import asyncio
import itertools
from dataclasses import dataclass
from pathlib import Path

from ...common.errors import printable
from ...common.links.http import Response
from .page import Page, file_response, json_response
from .zooms import Zoomer, Zooms

_MOST_TILES = 2000
SIDES = {"small": 512, "large": 2048}


@dataclass
class _Tile:
    number: int
    name: str
    path: Path | None = None
    status: str = "waiting"
    version: int = 0
    zoomer: Zoomer | None = None


class Gallery(Page):
    file_name = "gallery.html"

    def __init__(self, title: str) -> None:
        super().__init__()
        self._title = printable(title)
        self._tiles: dict[object, _Tile] = {}
        self._numbers, self._version = itertools.count(1), 0
        self._zooms = Zooms(lambda number: tile.zoomer if (tile := self._tile(number)) else None)
        self._reading = asyncio.Semaphore(2)

    async def __aexit__(self, *exception: object) -> None:
        await self._zooms.close()
        await super().__aexit__(*exception)

    @property
    def has_more_to_give(self) -> bool:
        return True

    @property
    def is_working(self) -> bool:
        return bool(self._zooms.running)

    def show(self, key: object, name: str, path: Path | None, status: str, zoomer: Zoomer | None = None) -> None:
        """`status` is waiting, partial, complete or failed."""
        if key not in self._tiles and len(self._tiles) == _MOST_TILES:
            return
        tile = self._tiles.get(key) or self._tiles.setdefault(key, _Tile(next(self._numbers), printable(name)))
        self._version += 1
        tile.name = printable(name)
        tile.path, tile.status, tile.version, tile.zoomer = path, status, self._version, zoomer

    async def answer(self, route: list[str]) -> Response:
        match route:
            case ["state", since] if since.isdecimal():
                return json_response(self._state(int(since)))
            case ["picture", number, side, _] if side in SIDES and (tile := self._tile(number)) and tile.path:
                async with self._reading:
                    return await asyncio.to_thread(file_response, tile.path, SIDES[side])
        return self._zooms.answer(route)

    def _state(self, since: int) -> dict[str, object]:
        changed = [
            {
                "id": t.number,
                "name": t.name,
                "status": t.status,
                "version": t.version * bool(t.path),
                "zooms": bool(t.zoomer),
            }
            for t in self._tiles.values()
            if t.version > since
        ]
        return {"title": self._title, "finished": self.finished, "version": self._version, "tiles": changed}

    def _tile(self, number: str) -> _Tile | None:
        return next((tile for tile in self._tiles.values() if str(tile.number) == number), None)
