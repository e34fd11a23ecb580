"""Fetching, listing and following pictures from one sender."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Self, TypeVar

from ...common.binary import text_bytes
from ...common.errors import (
    FormatError,
    ImageError,
    NoAnswer,
    NotFoundError,
    NothingToShowError,
    TransferError,
    UsageError,
    VersionError,
)
from ...common.links.address import Address
from ...common.links.dialling import Place, places_after_silence, places_of
from ...common.links.radio_address import Radio
from ...common.links.udp import header_bytes
from ...common.pictures.picture import Rendered
from ...common.references.reference import MissingReference
from ...common.spec import Spec
from ...common.system.runtime import until
from ...common.wire.held import Held
from ...common.wire.listing import Entry, exact_listing, read_listing
from ...common.wire.messages import MAX_NAME_BYTES, Query, Want, follower_token
from ...common.wire.refusals import IS_A_VIDEO, Unheeded
from ..display.renderer import Renderer
from ..storage.part_store import StoredPicture, parts_folder
from ..storage.route_memory import RouteFiles, RouteMemory
from ..transfer.assembly import Assembly
from ..transfer.radio_route import RadioRoute
from ..transfer.route import Route
from .connection import Connection
from .fetch import Fetch, Observer
from .options import Options
from .references import References
from .result import Result
from .transports import WHOLE_AND_ALONE, Manner, Transports, comes_in_order

log = logging.getLogger("stillwire.receiver")

T = TypeVar("T")
_Places = list[Place]

_FIRST_PAUSE, _PAUSE_GROWTH, _LONGEST_PAUSE = 0.05, 1.5, 5.0  # between a follower's requests that bring nothing


class Client:
    """With `on_disk`, routes, references and parts of pictures are kept in the user's cache folder."""

    connection: Connection

    def __init__(self, endpoint: Address, options: Options, on_disk: bool = False, follows: bool = False) -> None:
        self.endpoint, self.options, self._on_disk, self._follows = endpoint, options, on_disk, follows
        self._renderer, self._routes = Renderer(), RouteFiles() if on_disk else RouteMemory()
        self._places, self._parts = _Places(), parts_folder()
        self.spellings = [str(endpoint)]  # of the sender's address, under which parts may be stored
        self.references = References(str(endpoint), on_disk and not options.fresh)

    async def __aenter__(self) -> Self:
        await self._connect(await places_of(self.endpoint))
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._disconnect()
        self._renderer.close()

    @property
    def route(self) -> Route:
        return self.connection.route

    async def fetch(
        self,
        name: str,
        observer: Observer,
        manner: Manner = WHOLE_AND_ALONE,
        spec: Spec | None = None,
        holding: Callable[[Assembly], Held] | None = None,
    ) -> Result:
        """`holding` says, given what is stored of it, what the picture may be predicted from. It may block."""
        if not name:
            raise UsageError(f"name a picture: {self.endpoint}/NAME ('stillwire ls {self.endpoint}' lists them)")
        started, query = time.monotonic(), replace(self.query(Want.PICTURE, name), spec=spec or self.options.spec)

        async def deliver() -> Result | None:
            transports = Transports(self.connection, query, self.options.transport, assembly, manner=manner)
            return await self._run(transports, observer, started)

        async with self._stored(query) as assembly:
            query = replace(query, held=await asyncio.to_thread(holding, assembly)) if holding else query
            try:
                result = await self._at_each_address(deliver)
            except MissingReference:
                assembly.discard()
                query = replace(query, held=query.held and Held())
                result = await self._at_each_address(deliver)
        if result is None:
            raise NothingToShowError("nothing to show: too few packets arrived")
        return result

    async def list(self, folder: str, exact: bool = False) -> list[Entry]:
        """`exact` adds stamps, and the files that ought to be pictures and are not. Older senders ignore it."""

        async def listing() -> list[Entry]:
            spec = Spec(packet_size=self.options.spec.packet_size, original=self.options.spec.original)
            query = replace(self.query(Want.LISTING, folder), spec=exact_listing(spec) if exact else spec)
            mode = "udp" if self.options.transport.mode == "hybrid" else self.options.transport.mode
            transports = Transports(self.connection, query, replace(self.options.transport, mode=mode, record=None))
            await transports.run()
            return await asyncio.to_thread(read_listing, transports.received, transports.usable_prefix)

        return await self._at_each_address(listing)

    async def follow(self, name: str, observer: Observer) -> AsyncGenerator[Result, None]:
        """Finishes the picture that it has begun, then asks for what is newest. Outlives outages."""
        if self.options.transport.mode not in (None, "udp"):
            raise UsageError("following works over UDP only")
        transport, query = replace(self.options.transport, mode="udp"), self.query(Want.NEWEST, name)
        have, problem, served, pause, unfinished = 0, "", False, 0.0, None
        if self.options.uses_references:
            query = replace(query, held=Held(await asyncio.to_thread(self.references.named, f"{name.rstrip('/')}/any")))
        while not observer.stop.is_set():
            transports, unfinished = Transports(self.connection, query, transport, unfinished, have), None
            route, pause = self.connection.route, min(max(_FIRST_PAUSE, _PAUSE_GROWTH * pause), _LONGEST_PAUSE)
            try:
                result = await self._run(transports, observer, time.monotonic())
            except (TransferError, ImageError, FormatError, NothingToShowError) as error:
                if isinstance(error, VersionError) and not isinstance(error, Unheeded):
                    raise
                if isinstance(error, MissingReference) and query.held and query.held.names:
                    query = replace(query, held=query.held._replace(names=()))
                    continue
                if transports.received and not transports.received.missing:  # it would fail the same way again
                    log.warning("skipped a picture: %s", error)
                    have, served = transports.picture_id, True
                    continue
                unheard = route.heard_at is None
                is_a_mistake = isinstance(error, NotFoundError) or IS_A_VIDEO in str(error)
                if not served and (is_a_mistake or (type(error) is TransferError and unheard)):
                    raise
                if str(error) != problem and not observer.stop.is_set():
                    log.warning("%s; still trying", problem := str(error))
                if isinstance(error, NoAnswer):
                    unfinished, pause = transports.assembly, pause * unheard
                    await self.look_for_the_sender()
                elif isinstance(error, Unheeded):
                    pause = _LONGEST_PAUSE
            else:
                served, problem = True, ""
                if result:
                    have, pause = transports.picture_id, 0.0
                    if query.held:
                        token = follower_token(result._rendered.descriptor.origin, result.name)
                        names = await asyncio.to_thread(self.references.named, result.name)
                        query = replace(query, held=Held(names, 0, token))
                    yield result
            if pause:
                await until(observer.stop, asyncio.sleep(pause))

    def query(self, want: Want, name: str) -> Query:
        if len(text_bytes(name)) > MAX_NAME_BYTES or "\0" in name:
            raise UsageError(f"a name can be at most {MAX_NAME_BYTES} bytes long, with no NUL")
        return Query(want, name, self.options.spec)

    async def _run(self, transports: Transports, observer: Observer, started: float) -> Result | None:
        query, references = transports.query, self.references

        def keep(rendered: Rendered) -> None:
            if rendered.descriptor.origin:  # or the sender has not heard of references
                references.keep(rendered, rendered.descriptor.name or query.name)

        fetching = transports, self._renderer, self.options, observer, started
        if not query.held:
            return await Fetch(*fetching).run()
        try:
            return await Fetch(*fetching, await asyncio.to_thread(references.basis, query.held), keep).run()
        except MissingReference:
            await asyncio.to_thread(references.drop, transports.assembly)
            raise

    @asynccontextmanager
    async def _stored(self, query: Query) -> AsyncIterator[Assembly]:
        if not self._on_disk or not (comes_in_order(query.spec) or self.options.transport.mode == "tcp"):
            yield Assembly()
            return
        token = self.route.token

        async def keep_route() -> None:
            nonlocal token
            if (route := self.route).rate and route.token != token:
                token = route.token
                await asyncio.to_thread(self._routes.keep, self._places[0].address, route.remembered)

        stored = StoredPicture(self._parts, [f"{each}/{query.name}" for each in self.spellings], query.spec)
        async with stored.assembly(self.options.fresh, keep_route) as assembly:
            yield assembly

    async def _at_each_address(self, attempt: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                return await attempt()
            except NoAnswer:
                if self.connection.heard.is_set() or len(self._places) == 1:
                    raise
                await self._move_to(self._places[1:])

    async def look_for_the_sender(self) -> None:
        places = await places_after_silence(self.endpoint, self._places, silence := self.route.silence)
        if places[0] != self._places[0]:
            await self._move_to(places)
            self.route.silence = silence
        self._places = places

    async def _move_to(self, places: _Places) -> None:
        await self._disconnect()
        await self._connect(places)

    async def _connect(self, places: _Places) -> None:
        self._places, place, options = places, places[0], self.options
        remembered = None if options.fresh else self._routes.recall(place.address)
        if isinstance(self.endpoint, Radio):
            route: Route = RadioRoute(self.endpoint, remembered)
        else:
            route = Route(remembered, (options.rate or 0) / 8, header_bytes(place.address))
        self.connection = await Connection(self.endpoint, place, options.key, route).open(self._follows)

    async def _disconnect(self) -> None:
        if (route := self.connection.route).heard_at is not None:
            self._routes.keep(self._places[0].address, route.remembered)
        await self.connection.aclose()
