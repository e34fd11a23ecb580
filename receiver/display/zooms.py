"""The regions that a page's user drags out, fetched and shown as they sharpen."""

import asyncio
import itertools
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from ...common.errors import StillwireError
from ...common.links.http import NOT_FOUND, Response
from ...common.pictures.picture import Rendered
from ...common.region import parse_region
from ...common.system.runtime import cancel
from .page import json_response, picture_response
from .renderer import OnPicture

Zoomer = Callable[[str, OnPicture], Awaitable[object]]  # fetches a region of one picture

_MOST_KEPT, _MOST_AT_ONCE, _MAX_SIDE = 32, 4, 2048


@dataclass
class _Zoom:
    number: int
    task: "asyncio.Task[None]" = field(init=False)
    frame: Response = NOT_FOUND
    frames: int = 0
    complete: bool = False
    error: str = ""


class Zooms:
    def __init__(self, zoomer_of: Callable[[str], Zoomer | None]) -> None:
        """`zoomer_of` takes a picture's id on the page."""
        self._zoomer_of, self._numbers = zoomer_of, itertools.count(1)
        self._zooms: deque[_Zoom] = deque(maxlen=_MOST_KEPT)

    @property
    def running(self) -> int:
        return sum(not zoom.task.done() for zoom in self._zooms)

    async def close(self) -> None:
        await cancel(*(zoom.task for zoom in self._zooms))

    def answer(self, route: list[str]) -> Response:
        match route:
            case ["zoom", picture, per_cent] if (zoomer := self._zoomer_of(picture)) and self.running < _MOST_AT_ONCE:
                self._zooms.append(zoom := _Zoom(next(self._numbers)))
                zoom.task = asyncio.create_task(self._fetch(zoom, zoomer, per_cent))
                return json_response(zoom.number)
            case ["zoomed", number, part] if found := [each for each in self._zooms if str(each.number) == number]:
                (zoom,) = found
                state = {"frames": zoom.frames, "complete": zoom.complete, "error": zoom.error}
                return zoom.frame if part == "frame" else json_response(state | {"active": not zoom.task.done()})
        return NOT_FOUND

    async def _fetch(self, zoom: _Zoom, zoomer: Zoomer, per_cent: str) -> None:
        async def show(rendered: Rendered) -> None:
            zoom.frame = await asyncio.to_thread(picture_response, rendered.image, _MAX_SIDE)
            zoom.frames, zoom.complete = zoom.frames + 1, rendered.complete

        try:
            await zoomer(parse_region([f"{number}%" for number in per_cent.split(",")]), show)
        except StillwireError as error:
            zoom.error = str(error)
