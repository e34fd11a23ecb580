"""From a query to a coded picture: files, live frames, the cache and the coding jobs."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from PIL import Image

from ...common.errors import NotFoundError, StillwireError, UnexpectedError, one_picture
from ...common.pictures.image_in import Policy
from ...common.pictures.picture import short_name
from ...common.references.store import ReferenceStore
from ...common.schemes.predicted import Basis
from ...common.spec import Spec
from ...common.system.runtime import cancel
from ...common.wire.listing import STAMP_BYTES, Entry, is_exact_listing
from ...common.wire.messages import Code, Flag, Query, Request, Want, name_digest
from ..settings import Settings
from ..sources.cache import Cache
from ..sources.folder import FileVersion, Frame, PictureFolder
from ..sources.jobs import CodingOrder, Pool, StillBeingWritten, code_entries, code_file, code_frame
from ..sources.newest import Newest
from ..transfer.admission import Usage
from ..transfer.payload import Payload
from ..transfer.refusal import Refusal, busy, refusal_for
from ..transfer.source import Demand, Pending, parse_query
from ..video.streams import VideoStreams

log = logging.getLogger("stillwire.sender")

_SETTLE_PATIENCE, _SETTLE_POLL = 12.0, 0.05
_SLOW_FILE_BYTES, _SLOW_COMPACT_FILE_BYTES, _SLOW_FRAME_PIXELS = 1_500_000, 250_000, 2_000_000
_COMPACT_SUFFIXES = (".jpg", ".jpeg", ".mpo", ".heic", ".heif", ".avif", ".webp")
_UNVALIDATED = "unvalidated"
_MOST_REFERENCES, _CROWD_JOBS = 256, 12


@dataclass(eq=False)
class Job(Pending):
    task: "asyncio.Task[Payload | Refusal]" = field(init=False)


class QueryResolver:
    def __init__(
        self,
        picture_folder: PictureFolder | None,
        settings: Settings,
        envelope_bytes: int,
        frames: dict[str, Frame],
        on_change: Callable[[], None],
        on_disk: bool,
    ) -> None:
        """`on_change` is called, from any thread, when there may be a newer picture."""
        self.cache = Cache(settings.cache_size)
        self.jobs: dict[tuple[Demand, object], Job] = {}
        self.counts: Counter[str] = Counter()
        self.on_done: Callable[[Pending, Payload | Refusal], None] | None = None
        self._picture_folder, self._settings, self._envelope_bytes, self._frames = (
            picture_folder,
            settings,
            envelope_bytes,
            frames,
        )
        self._usage = Usage()
        self._references = ReferenceStore("served" if on_disk else None, _MOST_REFERENCES, settings.cache_size)
        self._pool = Pool(code_file.__module__)
        self.video = VideoStreams(picture_folder, settings, envelope_bytes)
        self._newest = picture_folder and Newest(picture_folder, on_change)

    def warm_up(self) -> None:
        self._pool.warm_up()

    async def close(self) -> None:
        await cancel(*(job.task for job in self.jobs.values()))
        await self.video.close()
        if self._newest:
            await asyncio.to_thread(self._newest.close)
        self._pool.close()

    def peek(self, demand: Demand, request: Request) -> Payload | None:
        try:
            parsed = parse_query(demand.query)
        except StillwireError:
            return None
        if (subject := self._lookup(parsed)) is None:
            return None
        payload = self._begun(demand, request) or self.cache.get(demand, _key(subject))
        if payload is None and not self.jobs:  # a head start of one round trip, but only with idle hands
            self.obtain(demand, request, _UNVALIDATED)
        return None if payload and _is_old(payload, request) else payload

    def obtain(self, demand: Demand, request: Request, client: str) -> Payload | Refusal | Job:
        try:
            parsed = parse_query(demand.query)
        except StillwireError as error:
            return Refusal(Code.BAD_REQUEST, str(error))
        if parsed.want in (Want.NEWEST, Want.VIDEO) and self._newest and parsed.name not in self._frames:
            self._newest.watch()
        payload = self._begun(demand, request)
        subject = None if payload else self._lookup(parsed)
        if parsed.held and len(self.jobs) >= _CROWD_JOBS and (demand, _key(subject)) not in self.jobs:
            # One self-contained coding serves a crowd, where each would need a prediction of its own.
            parsed = replace(parsed, held=parsed.held._replace(names=()))
            demand = demand._replace(query=parsed.to_bytes())
        if payload := payload or (self.cache.get(demand, _key(subject)) if subject else None):
            self.counts["cache_hits"] += not _is_old(payload, request)
            return _unless_empty(payload)
        key, limits = (demand, request.transfer if parsed.want == Want.VIDEO else _key(subject)), self._settings
        if key not in self.jobs:
            if refusal := self._usage.refusal(client, 1, limits.max_client_jobs, limits.max_jobs, "coding jobs"):
                return refusal
            job = self.jobs[key] = Job(slow=_is_slow(subject, parsed))
            job.task = asyncio.create_task(self._run(job, key, parsed, client))
            self._usage.add(client, 1)
        return self.jobs[key]

    def _begun(self, demand: Demand, request: Request) -> Payload | None:
        return (
            None
            if request.flags & (Flag.UNLESS | Flag.STORED) or not request.picture_id
            else self.cache.with_id(demand, request.picture_id)
        )

    def _lookup(self, query: Query) -> Frame | FileVersion | None:
        """What a query names, where that takes no search."""
        if query.want in (Want.LISTING, Want.VIDEO):
            return None
        return self._frames.get(query.name) or (
            self._picture_folder.version(query.name) if self._picture_folder else None
        )

    async def _run(self, job: Job, key: tuple[Demand, object], query: Query, client: str) -> Payload | Refusal:
        outcome: Payload | Refusal
        try:
            async with asyncio.timeout(self._settings.max_coding_time):
                with one_picture():
                    outcome = await (
                        self._video(query, client) if query.want == Want.VIDEO else self._produce(key[0], query)
                    )
        except TimeoutError:
            outcome = busy(f"coding passed its limit of {self._settings.max_coding_time:g} s")
        except UnexpectedError as error:  # its text may tell of this machine, so it is for the log alone
            log.error("coding %r failed: %s", query.name, error)
            log.debug("where it failed", exc_info=True)
            outcome = Refusal(Code.BAD_PICTURE, "the sender failed to code this picture")
        except StillwireError as error:
            outcome = refusal_for(error)
        finally:
            del self.jobs[key]
            self._usage.add(client, -1)
        if self.on_done:
            self.on_done(job, outcome)
        return outcome

    async def _video(self, query: Query, client: str) -> Payload:
        newest = replace(query, want=Want.NEWEST)

        async def find() -> Frame | FileVersion | None:
            return self._lookup(newest) or await self._search(newest)

        return await self.video.open(query, client, find)

    async def _produce(self, demand: Demand, query: Query) -> Payload | Refusal:
        policy = Policy(self._settings.max_pixels, self._settings.keep_metadata, self._settings.allow_originals)
        held = query.held if demand.in_order else None
        names_origin = bool(held) or (query.want == Want.PICTURE and demand.in_order and not query.spec.thumbnail)
        order = CodingOrder(
            query.spec, policy, self._envelope_bytes, self._settings.max_bytes, "", demand, names_origin, None, held
        )
        if query.want == Want.LISTING:
            payload = await self._pool.run(False, code_entries, await self._entries(query.name, query.spec), order)
            self.cache.put(demand, payload.picture_id, payload)
            return payload
        give_up = time.monotonic() + _SETTLE_PATIENCE
        while time.monotonic() < give_up:
            if (subject := self._lookup(query) or await self._search(query)) is None:
                return Refusal(Code.UNCHANGED, "")
            if cached := self.cache.get(demand, _key(subject)):
                return _unless_empty(cached)
            if query.want == Want.NEWEST:
                order = replace(order, name=short_name(subject.name, query.spec))
            try:
                payload = await self._code(subject, order, _is_slow(subject, query))
            except StillBeingWritten:
                await asyncio.sleep(_SETTLE_POLL)
                continue
            self.cache.put(demand, _key(subject), payload)
            return _unless_empty(payload)
        return busy(f"'{query.name}' is still being written")

    async def _code(self, subject: Frame | FileVersion, order: CodingOrder, slow: bool) -> Payload:
        started = time.monotonic()
        if order.held:
            order = replace(order, basis=Basis(await asyncio.to_thread(self._references.use, order.held.names)))
        if isinstance(subject, Frame):
            payload, reference = await self._pool.run(slow, code_frame, subject.image, subject.published, order)
        else:
            assert self._picture_folder
            payload, reference = await self._pool.run(slow, code_file, self._picture_folder.root, subject, order)
        if reference:
            await asyncio.to_thread(self._references.add, reference)
        self.counts["pictures_coded"] += bool(payload.picture_id)
        log.debug("coded %r in %.0f ms", subject.name, 1000 * (time.monotonic() - started))
        return payload

    async def _search(self, query: Query) -> Frame | FileVersion | None:
        frames = list(self._frames.values())
        if frame := next((frame for frame in frames if name_digest(frame.name) == query.name), None):
            return frame
        if query.want != Want.NEWEST:
            if self._picture_folder is None:
                raise NotFoundError(f"no such picture '{query.name}'")
            return await asyncio.to_thread(self._picture_folder.find, query.name)
        frame = max(self._frames_in(query.name), key=lambda each: each.arrived, default=None)
        try:  # with no folder, it may yet be published
            file = await asyncio.to_thread(self._newest.find, query.name) if self._newest else None
        except NotFoundError:
            if frame:
                return frame
            raise
        return file.version if file and not (frame and frame.arrived > file.at) else frame

    async def _entries(self, folder: str, spec: Spec) -> list[Entry]:
        live = [
            Entry(frame.name, 0, int(frame.published), _stamp(frame) * is_exact_listing(spec))
            for frame in self._frames_in(folder)
        ]
        try:
            files = []
            if served := self._picture_folder:
                lister = served.exact_entries if is_exact_listing(spec) else served.entries
                files = await asyncio.to_thread(lister, folder, spec.original)
        except NotFoundError:
            if not live:
                raise
            files = []
        return live + [entry for entry in files if entry.name not in self._frames] if live else files

    def _frames_in(self, folder: str) -> list[Frame]:
        start = folder.rstrip("/") + "/" if folder else ""
        return [frame for name, frame in sorted(self._frames.copy().items()) if name.startswith(start)]


def _is_old(payload: Payload, request: Request) -> bool:
    return not payload.picture_id or bool(request.flags & Flag.UNLESS and request.picture_id == payload.picture_id)


def _unless_empty(payload: Payload) -> Payload | Refusal:
    return payload if payload.picture_id else Refusal(Code.UNCHANGED, "")


def _stamp(frame: Frame) -> bytes:
    return (round(frame.arrived * 1e6) % (1 << 8 * STAMP_BYTES)).to_bytes(STAMP_BYTES)


def _key(subject: Frame | FileVersion | None) -> object:
    return subject.version if isinstance(subject, Frame) else subject


def _is_slow(subject: Frame | FileVersion | None, query: Query) -> bool:
    """A guess from a file's size, since the event loop must not open it."""
    if subject is None or query.spec.thumbnail:
        return False
    if isinstance(subject, Frame):
        if isinstance(image := subject.image, bytes):
            return len(image) > _SLOW_COMPACT_FILE_BYTES
        return math.prod(image.size if isinstance(image, Image.Image) else image.shape[:2]) > _SLOW_FRAME_PIXELS
    compact = subject.name.lower().endswith(_COMPACT_SUFFIXES)
    return subject.size > (_SLOW_COMPACT_FILE_BYTES if compact else _SLOW_FILE_BYTES)
