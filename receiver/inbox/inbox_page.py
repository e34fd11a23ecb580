"""The page that an operator keeps open. It reads the inbox's index a screenful at a time, so any size is quick."""

import asyncio
import json
import time
from collections import deque
from http import HTTPStatus
from typing import Any

from ...common.errors import StillwireError, printable
from ...common.links.address import Endpoint
from ...common.links.http import NOT_FOUND, Response
from ...common.spec import Spec
from ..display.gallery import SIDES
from ..display.page import Page, file_response, json_response, new_secret
from ..storage.picture_index import PictureIndex, Trait
from .album import Album, Entry
from .request_book import REFUSED, WAITING, RequestBook
from .roster import Roster

_PAGE_PICTURES, _MOST_CHANGES, _MOST_DIGITS = 60, 500, 18
_SECRET = "page secret"
_UNCHANGING = (("Cache-Control", "private, max-age=86400, immutable"),)


def page_secret(index: PictureIndex) -> str:
    """It stays the same, so that an open page and a bookmark outlast a restart. It blocks."""
    with index.database.transaction():
        if not isinstance(secret := index.fact(_SECRET), str):
            index.set_fact(_SECRET, secret := new_secret())
    return secret


class InboxPage(Page):
    file_name = "inbox.html"

    def __init__(self, index: PictureIndex, endpoint: Endpoint | None, secret: str) -> None:
        super().__init__(endpoint, secret)
        self._folder, self._album, self._roster, self._book = (
            index.folder,
            Album(index),
            Roster(index),
            RequestBook(index),
        )
        self._changes: deque[tuple[str, str]] = deque(maxlen=_MOST_CHANGES)
        self._serial, self._reading = time.time_ns() // 1000, asyncio.Semaphore(2)  # no earlier run's can pass for it

    def note_change(self, owner: str, picture: str) -> None:
        self._changes.append((owner, picture))
        self._serial += 1

    async def answer(self, route: list[str]) -> Response:
        match route:
            case ["state", since] if _are_numbers(since):
                behind, serial = self._serial - int(since), self._serial
                changes = (
                    list(self._changes)[len(self._changes) - behind :] if 0 <= behind <= len(self._changes) else None
                )
                return json_response({"serial": serial, **await asyncio.to_thread(self._state, changes)})
            case ["pictures", taken, number, owner] if _are_numbers(taken, number):
                return json_response(await asyncio.to_thread(self._page, owner or None, (int(taken), int(number))))
            case ["requests", number] if _are_numbers(number):
                return json_response(await asyncio.to_thread(self._requests, int(number)))
            case ["picture", number, side, _] if _are_numbers(number) and side in SIDES:
                async with self._reading:
                    return await asyncio.to_thread(self._picture, int(number), SIDES[side])
        return NOT_FOUND

    async def act(self, route: list[str], body: bytes) -> Response:
        if len(route) != 2 or route[0] != "requests" or not _are_numbers(route[1]):
            return NOT_FOUND
        try:
            wish = json.loads(body)
            spec = Spec.from_keywords(**{key: wish.get(key) for key in ("size", "lossless", "original", "region")})
            await asyncio.to_thread(self._add_request, int(route[1]), spec)
        except (StillwireError, ValueError, AttributeError, RecursionError) as error:
            text = str(error) if isinstance(error, StillwireError) else "that is not a request"
            return json_response({"error": printable(text)})._replace(status=HTTPStatus.BAD_REQUEST)
        return json_response({})

    def _state(self, changes: list[tuple[str, str]] | None) -> dict[str, Any]:
        """With no `changes`, the page has missed some, and starts anew."""
        now, cameras = time.time(), []
        for camera in self._roster.cameras():
            states = [each.state for each in self._book.of(camera.name)]
            cameras.append(camera.fields(now) | {"asked": states.count(WAITING), "refused": states[:1] == [REFUSED]})
        entries = filter(None, (self._album.entry_of(*each) for each in set(changes or ())))
        changed = None if changes is None else [self._tile(each) for each in entries if each.copies]
        return {"title": printable(str(self._folder)), "now": now, "cameras": cameras, "changed": changed}

    def _page(self, owner: str | None, before: tuple[int, int]) -> dict[str, Any]:
        entries = self._album.page(owner, before, _PAGE_PICTURES)
        following = (entries[-1].taken, entries[-1].number) if len(entries) == _PAGE_PICTURES else None
        return {"tiles": [self._tile(each) for each in entries if each.copies], "next": following}

    def _tile(self, entry: Entry) -> dict[str, Any]:
        best = entry.copies[0]
        assert best.path
        return {
            "id": entry.number,
            "taken": entry.taken,
            "camera": best.owner,
            "name": printable(best.path.relative_to(self._folder).as_posix()),
            "complete": bool(best.grade.complete),
            "form": best.grade.form,
            "bytes": best.grade.coded_bytes,
            "minor": bool(best.traits & Trait.MINOR),
            "version": best.stamp.hex(),
        }

    def _requests(self, number: int) -> list[dict[str, Any]]:
        copies = entry.copies if (entry := self._album.entry(number)) else []
        return [each.fields() for copy in copies[:1] for each in self._book.of(copy.owner, copy.picture)]

    def _add_request(self, number: int, spec: Spec) -> None:
        if not (entry := self._album.entry(number)) or not entry.copies or not (path := entry.copies[0].path):
            raise StillwireError("that picture is no longer in the inbox")
        self._book.add(entry.copies[0], path.relative_to(self._folder).as_posix(), spec)

    def _picture(self, number: int, side: int) -> Response:
        for copy in entry.copies if (entry := self._album.entry(number)) else ():
            if copy.path and (response := file_response(copy.path, side)) != NOT_FOUND:
                return response._replace(headers=_UNCHANGING)
        return NOT_FOUND


def _are_numbers(*texts: str) -> bool:
    return all(text.isascii() and text.isdecimal() and len(text) <= _MOST_DIGITS for text in texts)
