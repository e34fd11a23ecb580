"""The coding work that runs in worker processes, and the pool of them."""

import asyncio
import hashlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, TypeVar, cast

from ...common.errors import DamagedImageError, ImageError, NotFoundError, UnreadableError, UsageError, reason
from ...common.pictures import image_in
from ...common.pictures.image_formats import SIGNATURE_BYTES, container_of
from ...common.pictures.picture import Picture
from ...common.pictures.sources import Held
from ...common.schemes.in_order import code_in_order
from ...common.schemes.registry import code
from ...common.spec import MAX_CODED_BYTES, Spec
from ...common.system.reading import Writer, open_inside, writer_of
from ...common.system.worker import Worker
from ...common.units import show_bytes
from ...common.wire.listing import Entry, code_listing, listing_bytes
from ...common.wire.offer import origin_of
from ...common.wire.refusals import IS_A_VIDEO
from ..transfer.payload import Payload
from ..transfer.source import Demand
from .folder import FileVersion

T = TypeVar("T")

_NICENESS = 10  # sending what is cached comes before coding what is not
_MAX_WORKERS = 4
_COPIED_BYTES, _ORIGIN_BYTES = 16 << 20, 8


class StillBeingWritten(Exception):
    """The file is being written, or changed while it was read."""


@dataclass(frozen=True)
class CodingOrder:
    spec: Spec
    policy: image_in.Policy
    envelope_bytes: int
    max_bytes: int
    name: str  # to send with the picture, if any
    demand: Demand
    names_origin: bool = False  # so that a mirror knows the picture by its content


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


def code_file(root: str, version: FileVersion, order: CodingOrder) -> Payload:
    with opened_version(root, version) as file:
        picture = load_opened(file, version, order.spec, order.policy, order.name)
        picture = with_origin(picture, file) if order.names_origin else picture
    return _prepare(picture, order)


def with_origin(picture: Picture, file: BinaryIO, region: str = "") -> Picture:
    origin = origin_of(hash_of(file), region)[:_ORIGIN_BYTES]
    return replace(picture, descriptor=replace(picture.descriptor, origin=origin))


def code_frame(frame: Held, order: CodingOrder) -> Payload:
    return _prepare(image_in.load(frame, order.spec, order.policy, order.name), order)


def code_entries(entries: list[Entry], order: CodingOrder) -> Payload:
    if order.demand.in_order:
        return Payload.from_stream(listing_bytes(entries))
    datagram_bytes = order.spec.packet_size - order.envelope_bytes
    return Payload.from_coded(code_listing(entries, datagram_bytes, order.spec.tcp_share == 1), Spec())


def _prepare(picture: Picture, order: CodingOrder) -> Payload:
    spec = order.spec
    over = UsageError(
        f"that is over the sender's limit of {show_bytes(min(order.max_bytes, MAX_CODED_BYTES))} a picture"
    )
    if spec.packets * spec.packet_size > order.max_bytes:
        raise over
    if order.demand.in_order:
        stream, earlier_ends, *_ = code_in_order(picture, spec, order.demand.earlier_sizes)
        if len(stream) > min(order.max_bytes, MAX_CODED_BYTES):
            raise over
        return Payload.from_stream(stream, earlier_ends)
    coding = code(picture, spec, order.envelope_bytes)
    width = sum(level.width for level in coding.levels)
    if max(len(coding.stream) + len(coding.prefix), coding.shot * width / 3) > order.max_bytes:
        raise over
    return Payload.from_coded(coding, spec)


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
