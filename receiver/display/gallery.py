"""The local page that shows a folder of pictures as they sharpen. They stay on the disk until it asks for them."""

import asyncio
import itertools
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

from ...common.errors import ImageError, printable
from ...common.links.http import NOT_FOUND, Response
from ...common.pictures import image_in
from ...common.spec import Spec
from .page import Page, json_response, picture_response
from .zooms import Zoomer, Zooms

MOST_TILES = 2000
_SIDES = {"small": 512, "large": 2048}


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

    def __init__(self, title: str, newest_first: bool) -> None:
        super().__init__()
        self._title, self._newest_first = printable(title), newest_first
        self._tiles: OrderedDict[object, _Tile] = OrderedDict()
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
        if key not in self._tiles and len(self._tiles) == MOST_TILES:
            if not self._newest_first:
                return
            self._tiles.popitem(last=False)
        tile = self._tiles.get(key) or self._tiles.setdefault(key, _Tile(next(self._numbers), printable(name)))
        self._version += 1
        tile.name = printable(name)
        tile.path, tile.status, tile.version, tile.zoomer = path, status, self._version, zoomer

    async def answer(self, route: list[str]) -> Response:
        match route:
            case ["state", since] if since.isdecimal():
                return json_response(self._state(int(since)))
            case ["picture", number, side, _] if side in _SIDES and (tile := self._tile(number)) and tile.path:
                async with self._reading:
                    return await asyncio.to_thread(_read, tile.path, _SIDES[side])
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
        oldest = next((tile.number for tile in self._tiles.values()), 0)
        fixed = {"title": self._title, "newestFirst": self._newest_first}
        return {**fixed, "finished": self.finished, "version": self._version, "oldest": oldest, "tiles": changed}

    def _tile(self, number: str) -> _Tile | None:
        return next((tile for tile in self._tiles.values() if str(tile.number) == number), None)


def _read(path: Path, side: int) -> Response:
    try:
        picture = image_in.load(path, Spec(max_side=side))
        picture.descriptor.annotate(picture.image)
        return picture_response(picture.image, side, 90)
    except ImageError:  # it was moved away, or is an original that cannot be shown
        return NOT_FOUND
