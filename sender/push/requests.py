"""Answering the base's requests for more of a picture that this camera has offered."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ...common.errors import NotFoundError, StillwireError, UnreadableError, UsageError, one_picture
from ...common.schemes.predicted import Basis
from ...common.spec import PSNR, Spec
from ...common.wire.calls import DENIALS, Denial, MoreRequest
from ...common.wire.offer import Holding, origin_of
from ..sources.card import WaitingFile, version_at
from ..sources.jobs import Pool, StillBeingWritten
from .coding import Coded, code
from .dialogue import Dialogue, NoInbox
from .order import PushOrder
from .record import Record, Source
from .shared_references import SharedReferences

_LEAST_PREVIEW = 64  # before an original, of which the inbox has a picture already


class _Denied(Exception):
    def __init__(self, denial: Denial) -> None:
        self.denial = denial


class Requests:
    def __init__(
        self, dialogue: Dialogue, record: Record, order: PushOrder, pool: Pool, references: SharedReferences
    ) -> None:
        self.waiting: deque[MoreRequest] = deque()
        self.on_message: Callable[[str], None] = lambda text: None
        self.most_bytes = float("inf")
        self._dialogue, self._record, self._order, self._pool = dialogue, record, order, pool
        self._references = references

    def is_about(self, origin: bytes) -> bool:
        return self._dialogue.has_more_requests or any(each.origin == origin for each in self.waiting)

    async def answer_next(self) -> None:
        """If it is cancelled, the request still waits."""
        request = self.waiting[0]
        source = await asyncio.to_thread(self._record.source, request.origin)
        try:
            if not source:
                raise _Denied(Denial.NOT_OFFERED)
            await self._send(request, source, self._order_for(request, source))
            self.on_message(f"{source.name}: sent more, as the base asked")
        except _Denied as denied:
            self.on_message(f"refused a request for {source.name if source else 'a picture'}: {DENIALS[denied.denial]}")
            await self._dialogue.call(request.number, denied.denial)
        self.waiting.popleft()

    def _order_for(self, request: MoreRequest, source: Source) -> PushOrder:
        asked, usual = request.spec, self._order.spec
        if not asked:
            raise _Denied(Denial.FAILED)
        if asked.original and not (self._order.allow_originals or usual.original):
            raise _Denied(Denial.NO_ORIGINALS)
        if source.region and (asked.original or asked.region):  # its owner may have meant to hide the rest
            raise _Denied(Denial.ONLY_A_PART)
        spec = Spec(packet_size=usual.packet_size, region=asked.region or source.region)
        if asked.original:
            spec = replace(spec, original=True, size=_LEAST_PREVIEW)
        elif asked.lossless:
            spec = replace(spec, lossless=True)
        else:
            budget = (asked.size, 0.0) if asked.size else (usual.size, usual.bpp)
            tune = usual.tune if self._dialogue.reads_weights else PSNR
            spec = replace(spec, size=budget[0], bpp=budget[1], max_side=usual.max_side, tune=tune)
        return replace(self._order, spec=spec)

    async def _send(self, request: MoreRequest, source: Source, order: PushOrder) -> None:
        """A self-contained stream goes on where it ended. A predicted one is followed by another."""
        is_same = order.spec.size and order.spec.region == source.region and not order.spec.original
        sizes, basis = source.sizes if is_same else (), None
        if is_same and not sizes:
            # With too few bytes of its own, and the earlier copy not among its references, it could look worse.
            basis = await self._references.basis(request.had * (2 * request.had <= order.spec.size))
        for each in (basis, basis and Basis()):
            coded = await self._coded(source, order, each, sizes)
            origin = origin_of(coded.file_hash, order.spec.region)
            await asyncio.to_thread(self._record.note_source, origin, coded.source(source.name, source.path, order))
            try:
                answer = await self._references.offer(origin, source.name, coded, order=order, request=request.number)
            except NoInbox:
                raise
            except StillwireError:
                raise _Denied(Denial.NOT_STORED) from None
            if answer.holding != Holding.NOTHING:
                return
        raise _Denied(Denial.NOT_STORED)

    async def _coded(self, source: Source, order: PushOrder, basis: Basis | None, sizes: tuple[int, ...]) -> Coded:
        denial = Denial.GONE
        with suppress(NotFoundError, UnreadableError, StillBeingWritten):
            if version := await asyncio.to_thread(version_at, source.name, source.path):
                try:
                    with one_picture(StillBeingWritten):
                        coded = await self._pool.run(
                            False, code, WaitingFile(source.path, version), order, True, basis, sizes
                        )
                except (NotFoundError, UnreadableError):
                    raise
                except StillwireError as error:
                    is_outside = isinstance(error, UsageError) and order.spec.region
                    raise _Denied(Denial.OUTSIDE if is_outside else Denial.FAILED) from None
                if coded.file_hash == source.hash:
                    if coded.length - max(sizes, default=0) <= self.most_bytes:
                        return coded
                    denial = Denial.OVER_BUDGET
        raise _Denied(denial)
