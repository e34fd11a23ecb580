"""Fetching, listing and following pictures from one sender."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field, replace
from typing import Self

from ..common.binary import text_bytes
from ..common.errors import (
    ImageError,
    NotFoundError,
    NothingToShowError,
    StillwireError,
    TransferError,
    UsageError,
)
from ..common.links.address import Endpoint, is_numeric, resolve
from ..common.system.datagrams import SocketAddress
from ..common.system.runtime import cancel
from ..common.wire.listing import Entry, read_listing
from ..common.wire.messages import MAX_NAME_BYTES, Query, Want
from .connection import Connection
from .errors import NoAnswer
from .options import Options
from .progressive import OnPicture, ProgressiveDecoder
from .renderer import Renderer
from .result import Result, Stats
from .retrieval import Retrieval, Transport

log = logging.getLogger("stillwire.receiver")

_FOLLOW_PAUSE, _FOLLOW_RETRY, _FOLLOW_PATIENCE = 0.03, 0.2, 1.0


@dataclass
class Observer:
    """Who wants to know how a fetch goes, and how to end it early."""

    on_start: Callable[[Retrieval], None] | None = None
    on_picture: OnPicture | None = None
    stop: asyncio.Event = field(default_factory=asyncio.Event)


class Client:
    def __init__(self, endpoint: Endpoint, options: Options) -> None:
        self._endpoint, self._options = endpoint, options
        self._renderer = Renderer()
        self._addresses: list[tuple[int, SocketAddress]] = []

    async def __aenter__(self) -> Self:
        endpoint = self._endpoint
        self._addresses = resolve(endpoint) if is_numeric(endpoint.host) else await asyncio.to_thread(resolve, endpoint)
        self._connection = Connection(endpoint, *self._addresses[0], self._options.key)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._connection.close()
        self._renderer.close()

    async def fetch(self, name: str, observer: Observer) -> Result:
        if not name:
            raise UsageError(f"name a picture: {self._endpoint}/NAME ('stillwire ls {self._endpoint}' lists them)")
        started = time.monotonic()
        while True:
            try:
                result = await self._fetch(
                    self._retrieval(Want.PICTURE, name, self._options.transport), observer, started
                )
            except NoAnswer:
                if not self._try_next_address():
                    raise
            else:
                if result is None:
                    raise NothingToShowError("nothing to show: too few packets arrived")
                return result

    async def list(self, folder: str) -> list[Entry]:
        while True:
            retrieval = self._retrieval(Want.LISTING, folder, self._options.transport)
            try:
                await retrieval.run()
            except NoAnswer:
                if not self._try_next_address():
                    raise
            else:
                return await asyncio.to_thread(read_listing, retrieval.received, retrieval.usable_prefix)

    async def follow(self, name: str, observer: Observer) -> AsyncIterator[Result]:
        """Each time asks for what is newest now, so nothing stale is ever queued. Outlives outages."""
        if self._options.transport.mode not in (None, "udp"):
            raise UsageError("following works over UDP only")
        have, problem, served = 0, "", False
        while not observer.stop.is_set():
            route = self._connection.route
            patience = (
                max(_FOLLOW_PATIENCE, 4 * route.rtt, 8 * route.gap) if route.token else self._options.transport.patience
            )
            retrieval = self._retrieval(
                Want.NEWEST, name, replace(self._options.transport, mode="udp", patience=patience), have
            )
            pause = _FOLLOW_PAUSE
            try:
                result = await self._fetch(retrieval, observer, time.monotonic(), keep_if_cut=False)
            except (TransferError, ImageError, NothingToShowError) as error:
                if not served and (
                    isinstance(error, NotFoundError) or (type(error) is TransferError and not route.token)
                ):
                    raise
                if isinstance(error, NoAnswer):
                    self._try_next_address()
                if str(error) != problem and not observer.stop.is_set():
                    log.warning("%s; still trying", problem := str(error))
                pause = 0 if isinstance(error, NoAnswer) and route.token else _FOLLOW_RETRY
            else:
                served, problem = True, ""
                self._options = replace(self._options, spec=retrieval.query.spec)  # keep any smaller packet size
                if result:
                    have, pause = retrieval.picture_id, 0
                    yield result
            await asyncio.sleep(pause)

    def _retrieval(self, want: Want, name: str, transport: Transport, unless: int = 0) -> Retrieval:
        if len(text_bytes(name)) > MAX_NAME_BYTES or "\0" in name:
            raise UsageError(f"a name can be at most {MAX_NAME_BYTES} bytes long, with no NUL")
        return Retrieval(self._connection, Query(want, name, self._options.spec), transport, unless)

    def _try_next_address(self) -> bool:
        if self._connection.heard.is_set() or len(self._addresses) == 1:
            return False
        self._connection.close()
        del self._addresses[0]
        self._connection = Connection(self._endpoint, *self._addresses[0], self._options.key)
        return True

    async def _fetch(
        self, retrieval: Retrieval, observer: Observer, started: float, keep_if_cut: bool = True
    ) -> Result | None:
        """None if the sender had nothing (new) to send."""
        deadline, junk = self._options.deadline, self._connection.junk

        def time_left() -> float | None:
            return None if deadline is None else started + deadline - time.monotonic()

        if observer.on_start:
            observer.on_start(retrieval)
        decoder = ProgressiveDecoder(retrieval, self._renderer, observer.on_picture)
        transfer, decoding = asyncio.create_task(retrieval.run()), asyncio.create_task(decoder.follow())
        stopped, restoring = asyncio.create_task(observer.stop.wait()), None
        try:
            await asyncio.wait([transfer, decoding, stopped], timeout=time_left(), return_when=asyncio.FIRST_COMPLETED)
            if decoding.done():
                decoding.result()  # an error in the caller's own callback
            cut: BaseException | None = NothingToShowError("stopped" if stopped.done() else "the deadline passed")
            if transfer.done():
                cut = transfer.exception()
            last_packet = None if cut else time.monotonic() - started
            await cancel(transfer, decoding)
            if cut and (not isinstance(cut, StillwireError) or (isinstance(cut, NoAnswer) and not keep_if_cut)):
                raise cut
            await decoder.finish(whole=not cut and not (retrieval.received and retrieval.received.missing))
            finished = time.monotonic() - started
            if decoder.best is None:
                if isinstance(cut, NothingToShowError):
                    heard = retrieval.connection.heard.is_set() or retrieval.prefix.answered.is_set()
                    raise NothingToShowError(
                        f"nothing to show yet: {cut}" + ("" if heard else f", with no answer from {self._endpoint}")
                    )
                if cut:
                    raise cut
                return None
            left = time_left()
            if self._options.restore and not stopped.done() and (left is None or left > 0):
                restoring = asyncio.create_task(decoder.restore(left))
                await asyncio.wait([restoring, stopped], return_when=asyncio.FIRST_COMPLETED)
                if restoring.done():
                    restoring.result()
        finally:
            await cancel(transfer, decoding, stopped, restoring)
        best = decoder.best
        downloads = retrieval.downloads
        sent, received = sum(d.packets_sent for d in downloads), sum(d.packets_received for d in downloads)
        stats = Stats(
            mode=retrieval.mode,
            packet_size=retrieval.query.spec.packet_size,
            packets_sent=sent,
            packets_received=received,
            packets_lost=sent - received,
            packets_duplicate=sum(download.duplicates for download in downloads),
            junk_datagrams=self._connection.junk - junk,
            bytes_received=sum(download.bytes_received for download in downloads) + len(retrieval.prefix.data),
            picture_bytes=best.coded_bytes,
            first_picture_s=decoder.first_at and decoder.first_at - started,
            last_packet_s=last_packet,
            complete_s=finished if best.complete else None,
        )
        why = [] if best.complete else [f"the picture is partial: {cut or 'packets were lost, and repair is off'}"]
        name = best.descriptor.name if retrieval.query.want == Want.NEWEST else retrieval.query.name
        return Result(name, stats, (*retrieval.notes, *best.descriptor.notes, *why), best, tuple(retrieval.notes))
