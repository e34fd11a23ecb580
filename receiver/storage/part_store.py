"""Streams kept on disk, whole or in part, so that no byte is fetched twice.

Whatever goes wrong with the disk, the only effect is that bytes are fetched again.
"""

import asyncio
import hashlib
import os
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ...common import spans
from ...common.binary import text_bytes
from ...common.errors import StillwireError
from ...common.schemes.interface import any_picture
from ...common.schemes.layered_stream import head_of, read_partial
from ...common.spans import Spans
from ...common.spec import Spec
from ...common.system.cache_folder import CacheFolder
from ...common.system.runtime import cancel
from ...common.wire.segments import MAX_EARLIER_SIZES
from ...common.wire.stream import PartialStream
from ..transfer.assembly import Assembly
from .part_file import Part, description, parse_part, records

MOST_BYTES, _MOST_FILES, _MOST_INBOX_FILES = 256 << 20, 4096, 1 << 16
_CANDIDATES, _SAVE_SECONDS = 8, 0.1
_RECORD_OVERHEAD = 1.05


def parts_folder(path: Path | None = None) -> CacheFolder:
    """Among the user's caches, unless it is an inbox's, which holds a part for each picture that awaits its detail."""
    return CacheFolder(path or "parts", _MOST_INBOX_FILES if path else _MOST_FILES, MOST_BYTES)


class StoredPicture:
    """The parts of one picture of one sender, and the fetch that adds to them."""

    def __init__(self, folder: CacheFolder, titles: Sequence[str], spec: Spec) -> None:
        """`titles`: SENDER/NAME as it is now, and then as it was before."""
        self._folder = folder
        self._spec = Spec(
            bpp=spec.bpp,
            size=spec.size,
            lossless=spec.lossless,
            max_side=spec.max_side,
            region=spec.region,
            original=spec.original,
            tune=spec.tune,
        )
        coding = replace(self._spec, bpp=0.0, size=0).to_bytes()
        self._stems = [hashlib.sha256(text_bytes(f"{each}\0") + coding).hexdigest()[:32] for each in titles]
        self._in_file: PartialStream | None = None
        self._saved = Spans()
        self._resumed: Path | None = None
        self._one_writer = threading.Lock()

    @asynccontextmanager
    async def assembly(
        self, fresh: bool = False, on_tick: Callable[[], Awaitable[None]] | None = None
    ) -> AsyncIterator[Assembly]:
        """What is stored. What arrives is added as it comes, so that a kill loses little. Other methods block."""
        assembly = Assembly() if fresh else await asyncio.to_thread(self.load)

        async def keep_saving() -> None:
            saved_bytes = 0
            while True:
                await asyncio.sleep(_SAVE_SECONDS)
                if assembly.bytes_received != saved_bytes:
                    saved_bytes = assembly.bytes_received
                    await asyncio.to_thread(self.save, assembly)
                if on_tick:
                    await on_tick()

        saving = asyncio.create_task(keep_saving())
        try:
            yield assembly
        finally:
            await cancel(saving)
            await asyncio.to_thread(self.save, assembly)

    def load(self) -> Assembly:
        """The part with this budget, or else the one with the greatest smaller budget."""
        budget, best = 0, Assembly()
        with suppress(OSError):
            paths = [path for stem in self._stems for path in self._folder.group(stem) if path.exists()]
            for path in sorted(paths, key=os.path.getmtime, reverse=True)[:_CANDIDATES]:
                with suppress(OSError, StillwireError):
                    part, intact = parse_part(path.read_bytes())
                    held, wanted = self._budgets(part)
                    if part.spec == self._spec or held == wanted != 0:
                        self._resumed = path
                        if intact:
                            self._in_file, self._saved = part.stream, list(part.stream.known)
                        return Assembly(part.stream, part.earlier_sizes)
                    can_grow = (head := head_of(part.stream)) and not head.prediction
                    if can_grow and budget < held < wanted and len(part.earlier_sizes) < MAX_EARLIER_SIZES:
                        sizes = tuple(sorted({*part.earlier_sizes, held}))
                        budget, best = held, Assembly(part.stream, sizes)
        return best

    def save(self, assembly: Assembly) -> None:
        """What has come since the last call. It may run while more arrives."""
        if (stream := assembly.stream) is None or stream.length * _RECORD_OVERHEAD > MOST_BYTES:
            return
        name, known = f"{self._stems[0]}-{stream.picture_id:08x}.part", list(stream.known)
        with self._one_writer, suppress(OSError):
            if stream is not self._in_file or not (self._folder.path / name).exists():
                self.forget()
                with self._folder.create(name, round(stream.length * _RECORD_OVERHEAD)) as file:
                    file.write(description(Part(stream, self._spec, assembly.earlier_sizes)))
                self._in_file, self._resumed = stream, self._folder.path / name
            with self._folder.append_to(name) as file:
                for start, end in spans.without(known, self._saved):
                    file.writelines(records(stream, start, end))
            os.utime(self._folder.path / name)
            self._saved = known

    def forget(self) -> None:
        """The part that was resumed, which is wrong, out of date, or needed no more."""
        self._in_file, self._saved = None, Spans()
        if self._resumed:
            self._folder.remove(self._resumed.name)

    def _budgets(self, part: Part) -> tuple[int, int]:
        """The part's and ours, in bytes. Both are 0 if the part does not say how large the picture is."""
        if (read := read_partial(part.stream, any_picture)) is None or self._spec.lossless or self._spec.original:
            return 0, 0
        pixels = read.head.descriptor.width * read.head.descriptor.height
        return part.spec.coded_size(pixels), self._spec.coded_size(pixels)
