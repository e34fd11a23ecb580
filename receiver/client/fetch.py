"""One picture from request to result: decoded as it arrives, cut at the deadline, then restored."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ...common.errors import GaveUp, NoAnswer, NothingToShowError, StillwireError
from ...common.pictures.picture import Rendered
from ...common.references.prediction import Predictor, unpredicted
from ...common.spec import LOOKS
from ...common.system.runtime import cancel, to_thread_to_the_end, until
from ...common.wire.messages import Want
from ..display.renderer import OnPicture, Renderer
from .options import Options
from .progressive import ProgressiveDecoder
from .result import Result, Stats
from .transports import Transports


@dataclass
class Observer:
    """Who wants to know how a fetch goes, and how to end it early."""

    on_start: Callable[[Transports], None] | None = None
    on_picture: OnPicture | None = None
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    on_received: Callable[[Transports, BaseException | None], None] | None = None  # with what cut it short, if anything
    interval: float = 0.0  # the least time before each picture on the way


class Fetch:
    def __init__(
        self,
        transports: Transports,
        renderer: Renderer,
        options: Options,
        observer: Observer,
        started: float,
        predictor: Predictor = unpredicted,
        keep: Callable[[Rendered], None] | None = None,
    ) -> None:
        """`keep` is given, in a thread, a whole picture that can be a reference."""
        self._keep = keep
        self._transports, self._options, self._observer, self._started = transports, options, observer, started
        self._decoder = ProgressiveDecoder(
            transports, renderer, observer.on_picture, options, observer.interval, predictor
        )
        self._following = transports.query.want == Want.NEWEST
        self._junk_before = transports.connection.junk

    async def run(self) -> Result | None:
        """None if the sender had nothing (new) to send."""
        transports, decoder, stop = self._transports, self._decoder, self._observer.stop
        if self._observer.on_start:
            self._observer.on_start(transports)
        if self._options.deadline is not None and not self._following:
            transports.ends_at = self._started + self._options.deadline
        cut = await self._receive()
        if self._observer.on_received:
            self._observer.on_received(transports, cut)
        last_packet = None if cut else self._elapsed
        if cut and (not isinstance(cut, StillwireError) or (isinstance(cut, NoAnswer) and self._following)):
            raise cut
        await decoder.finish(whole=not cut and not (transports.received and transports.received.missing))
        finished = self._elapsed
        if decoder.best is None:
            if isinstance(cut, NothingToShowError):
                heard = transports.connection.heard.is_set() or transports.prefix.answered.is_set()
                silence = "" if heard else f", with no answer from {transports.connection.endpoint}"
                raise NothingToShowError(f"nothing to show yet: {cut}{silence}")
            if cut:
                raise cut
            return None
        if self._keep and decoder.best.complete and decoder.best.tune == LOOKS:
            await to_thread_to_the_end(self._keep, decoder.best)
        wanted = self._options.restore and (decoder.best.complete or not transports.manner.preview)
        if wanted and not stop.is_set() and ((left := self._time_left) is None or left > 0):
            await until(stop, decoder.restore(left))
        best = await decoder.conclude()
        assert best
        return self._result(best, cut, last_packet, finished)

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def _time_left(self) -> float | None:
        return None if self._options.deadline is None else self._options.deadline - self._elapsed

    async def _receive(self) -> BaseException | None:
        """What cut the transfer short, if anything."""
        transfer, decoding = asyncio.create_task(self._transports.run()), asyncio.create_task(self._decoder.follow())
        stopped, begun = asyncio.create_task(self._observer.stop.wait()), None
        try:
            if self._following:  # a picture's time counts from when there is one
                begun = asyncio.create_task(self._transports.begun.wait())
                await asyncio.wait([transfer, stopped, begun], return_when=asyncio.FIRST_COMPLETED)
                self._started = max(self._started, time.monotonic() - self._transports.connection.route.rtt)
            await asyncio.wait(
                [transfer, decoding, stopped], timeout=self._time_left, return_when=asyncio.FIRST_COMPLETED
            )
            if decoding.done():
                decoding.result()  # an error in the caller's own callback
            if transfer.done():
                return transfer.exception()
            return NothingToShowError("stopped" if stopped.done() else "the deadline passed")
        finally:
            await cancel(transfer, decoding, stopped, begun)

    def _result(self, best: Rendered, cut: BaseException | None, last_packet: float | None, finished: float) -> Result:
        transports, first_at = self._transports, self._decoder.first_at
        downloads, assembly = transports.downloads, transports.assembly
        sent, received = sum(d.packets_sent for d in downloads), sum(d.packets_received for d in downloads)
        packet_bytes = sum(download.packet_bytes_received for download in downloads)
        stats = Stats(
            mode=transports.mode,
            packet_size=transports.query.spec.packet_size,
            packets_sent=sent,
            packets_received=received,
            packets_lost=sent - received,
            packets_duplicate=sum(download.duplicates for download in downloads),
            junk_datagrams=transports.connection.junk - self._junk_before,
            bytes_received=packet_bytes + assembly.bytes_received + len(transports.prefix.data),
            picture_bytes=best.coded_bytes,
            first_picture_s=first_at and first_at - self._started,
            last_packet_s=last_packet,
            complete_s=finished if best.complete else None,
            bytes_reused=assembly.bytes_reused,
        )
        cause = (
            "packets were lost, and repair is off"
            if transports.query.spec.single_shot
            else "its packets did not add up"
        )
        why = [] if best.complete else [f"the picture is partial: {cut or cause}"]
        name = best.descriptor.name if self._following else transports.query.name
        notes = (*transports.notes, *best.descriptor.notes, *why)
        return Result(name, stats, notes, best, tuple(transports.notes), _gave_up=isinstance(cut, GaveUp))
