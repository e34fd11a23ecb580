"""The coding work that runs in worker processes, and the pool of them."""

import asyncio
import hashlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, NamedTuple, TypeVar, cast

from ...common.errors import DamagedImageError, ImageError, NotFoundError, UnreadableError, UsageError, reason
from ...common.pictures import image_in, sources
from ...common.pictures.image_formats import SIGNATURE_BYTES, container_of
from ...common.pictures.picture import Picture, pixel_hash
from ...common.references.reference import Reference
from ...common.schemes.in_order import code_in_order
from ...common.schemes.predicted import Basis, code_on
from ...common.schemes.registry import code
from ...common.spec import MAX_CODED_BYTES, Spec
from ...common.system.reading import Writer, open_inside, writer_of
from ...common.system.worker import Worker
from ...common.units import show_bytes
from ...common.wire.held import Held
from ...common.wire.listing import Entry, code_listing, listing_bytes
from ...common.wire.messages import follower_token
from ...common.wire.offer import origin_of
from ...common.wire.refusals import IS_A_VIDEO
from ..transfer.payload import Payload
from ..transfer.source import Demand
from .folder import FileVersion

T = TypeVar("T")

_NICENESS = 10  # sending what is cached comes before coding what is not
_MAX_WORKERS = 4
_COPIED_BYTES, _ORIGIN_BYTES = 16 << 20, 8
NOTHING_NEW = Payload(0)  # for a follower that has the picture already


class StillBeingWritten(Exception):
    """The file is being written, or changed while it was read."""


class Produced(NamedTuple):
    payload: Payload
    reference: Reference | None = None


@dataclass(frozen=True)
class CodingOrder:
    spec: Spec
    policy: image_in.Policy
    envelope_bytes: int
    max_bytes: int
    name: str  # to send with the picture, if any
    demand: Demand
    names_origin: bool = False  # so that a mirror knows the picture by its content
    basis: Basis | None = None  # if the client keeps references
    held: Held | None = None


def load_version(root: str, version: FileVersion, spec: Spec, policy: image_in.Policy, name: str) -> Picture:
    with opened_version(root, version) as file:
        return load_opened(file, version, spec, policy, name)


def load_opened(file: BinaryIO, version: FileVersion, spec: Spec, policy: image_in.Policy, name: str) -> Picture:
    file.seek(0)
    if container_of(file.read(SIGNATURE_BYTES)) and not spec.original:
        raise ImageError(f"'{version.name}' {IS_A_VIDEO}")
    file.seek(0)
    return image_in.load_file(file, f"'{version.name}'", spec, policy, name)


def hash_of(file: BinaryIO) -> bytes:
    file.seek(0)
    return hashlib.file_digest(cast(io.BufferedReader, file), "sha256").digest()


@contextmanager
def opened_version(root: str, version: FileVersion) -> Iterator[BinaryIO]:
    """Exactly this version of the file, whole. A small one is copied, since it may be rewritten sooner than coded."""
    try:
        with open_inside(root, version.path) as file:

            def check() -> None:
                if FileVersion.of(version.name, version.path, os.fstat(file.fileno())) != version:
                    raise StillBeingWritten

            if (writer := writer_of(file.fileno(), root)) is Writer.BUSY:
                raise StillBeingWritten
            copy = io.BytesIO(file.read(version.size)) if version.size <= _COPIED_BYTES else None
            check()
            try:
                yield copy or file
            except DamagedImageError:
                if writer is Writer.SILENT:  # likelier a pause in writing than damage
                    raise StillBeingWritten from None
                raise
            finally:
                if not copy:
                    check()
    except (FileNotFoundError, NotADirectoryError):
        raise NotFoundError(f"no such picture '{version.name}'") from None
    except OSError as error:
        raise UnreadableError(f"cannot read '{version.name}': {reason(error)}") from None


def code_file(root: str, version: FileVersion, order: CodingOrder) -> Produced:
    with opened_version(root, version) as file:
        if _was_the_last(order, lambda: hash_of(file)):
            return Produced(NOTHING_NEW)
        picture = load_opened(file, version, order.spec, order.policy, order.name).dated(version.modified_ns / 1e9)
        picture = with_origin(picture, file) if order.names_origin else picture
    return _prepare(picture, order)


def with_origin(picture: Picture, file: BinaryIO, region: str = "") -> Picture:
    return _with_origin(picture, hash_of(file), region)


def _with_origin(picture: Picture, file_hash: bytes, region: str = "") -> Picture:
    origin = origin_of(file_hash, region)[:_ORIGIN_BYTES]
    return replace(picture, descriptor=replace(picture.descriptor, origin=origin))


def _was_the_last(order: CodingOrder, file_hash: Callable[[], bytes]) -> bool:
    """That a follower got."""
    if not (order.name and order.held and order.held.picture):
        return False
    return order.held.picture == follower_token(origin_of(file_hash())[:_ORIGIN_BYTES], order.name)


def code_frame(frame: sources.Held, published: float, order: CodingOrder) -> Produced:
    picture = image_in.load(frame, order.spec, order.policy, order.name).dated(published)
    if not order.held:
        return _prepare(picture, order)
    content = pixel_hash(picture.image)
    return (
        Produced(NOTHING_NEW)
        if _was_the_last(order, lambda: content)
        else _prepare(_with_origin(picture, content), order)
    )


def code_entries(entries: list[Entry], order: CodingOrder) -> Payload:
    if order.demand.in_order:
        return Payload.from_stream(listing_bytes(entries))
    datagram_bytes = order.spec.packet_size - order.envelope_bytes
    return Payload.from_coded(code_listing(entries, datagram_bytes, order.spec.tcp_share == 1), Spec())


def _prepare(picture: Picture, order: CodingOrder) -> Produced:
    spec = order.spec
    over = UsageError(
        f"that is over the sender's limit of {show_bytes(min(order.max_bytes, MAX_CODED_BYTES))} a picture"
    )
    if spec.packets * spec.packet_size > order.max_bytes:
        raise over
    if order.demand.in_order:
        origin, earlier_sizes = picture.descriptor.origin, order.demand.earlier_sizes
        if order.basis and order.held:
            basis = replace(order.basis, credit=order.held.credit * (order.held.picture == origin))
            coded, _, reference = code_on(basis, picture, spec, origin, earlier_sizes)
        else:
            coded, reference = code_in_order(picture, spec, earlier_sizes), None
        if len(coded.stream) > min(order.max_bytes, MAX_CODED_BYTES):
            raise over
        return Produced(Payload.from_stream(coded.stream, coded.earlier_ends), reference)
    coding = code(picture, spec, order.envelope_bytes)
    width = sum(level.width for level in coding.levels)
    if max(len(coding.stream) + len(coding.prefix), coding.shot * width / 3) > order.max_bytes:
        raise over
    return Produced(Payload.from_coded(coding, spec))


class Pool:
    """Slow jobs leave one worker free, so that they cannot hold up thumbnails and small pictures."""

    def __init__(self, preload: str) -> None:
        count = min(max(2, os.cpu_count() or 1), _MAX_WORKERS)
        self._workers = [Worker(preload, _NICENESS) for _ in range(count)]
        self._idle: asyncio.LifoQueue[Worker] = asyncio.LifoQueue()
        self._slow_places = asyncio.Semaphore(count - 1)
        for worker in self._workers:
            self._idle.put_nowait(worker)

    def warm_up(self) -> None:
        """Otherwise each worker starts at its first job."""
        for worker in self._workers[-2:]:
            worker.start()

    async def run(self, slow: bool, function: Callable[..., T], *arguments: Any) -> T:
        if slow:
            async with self._slow_places:
                return await self.run(False, function, *arguments)
        worker = await self._idle.get()
        try:
            return await worker.call(function, *arguments)
        finally:
            self._idle.put_nowait(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


_shared: dict[asyncio.AbstractEventLoop, tuple[Pool, int]] = {}


@contextmanager
def shared_pool(preload: str) -> Iterator[Pool]:
    """One for all who need it at once, so that many pushes do not start many processes."""
    loop = asyncio.get_running_loop()
    pool, users = _shared.get(loop) or (Pool(preload), 0)
    _shared[loop] = pool, users + 1
    try:
        yield pool
    finally:
        _shared[loop] = pool, (users := _shared[loop][1] - 1)
        if not users:
            del _shared[loop]
            pool.close()
