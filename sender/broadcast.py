"""One-way sending: pictures pushed at a fixed rate, with no feedback."""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..common.errors import StillwireError, UsageError, reason
from ..common.pictures import image_in
from ..common.pictures.picture import short_name
from ..common.schemes.registry import code
from ..common.spec import Spec
from ..common.system.runtime import cancel
from ..common.system.worker import Worker
from ..common.wire.packet import CodedPicture
from .jobs import StillBeingWritten, load_version
from .library import FileVersion, Library
from .shots import fresh_shots
from .transmitter import Transmitter

_WATCH_SECONDS = 0.2
_WATCH_REPEATS = 8  # with --watch and --repeat, this many of the newest pictures stay in turn


@dataclass(eq=False)
class _Item:
    name: str
    coding: CodedPicture
    shots: Iterator[list[int]]
    sent: bool = False
    coded_at: float = field(default_factory=time.monotonic)


def _code_version(
    root: str, version: FileVersion, spec: Spec, policy: image_in.Policy, overhead: int
) -> tuple[CodedPicture, list[str]]:
    picture = load_version(root, version, spec, policy, short_name(version.name, spec))
    return code(picture, spec, overhead), picture.descriptor.notes


class Broadcast:
    """Sends each file once; with `repeat`, fresh symbols of each in turn whenever no new file waits."""

    def __init__(
        self,
        paths: list[Path],
        transmitter: Transmitter,
        spec: Spec,
        policy: image_in.Policy,
        watch: bool,
        repeat: bool,
    ) -> None:
        self._transmitter, self._spec, self._policy = transmitter, spec, policy
        self._watch, self._repeat = watch, repeat
        self._folders = [Library(path) for path in paths if path.is_dir()]
        self._files = [path for path in paths if not path.is_dir()]
        if watch and not self._folders:
            raise UsageError("--watch needs a folder")
        self._seen: dict[tuple[str, str], FileVersion] = {}
        self._coded: asyncio.Queue[_Item | None] = asyncio.Queue(1)
        self.failures = 0
        self.on_sent: Callable[[str, int], None] = lambda name, packets: None
        self.on_message: Callable[[str], None] = lambda text: None

    async def run(self) -> None:
        await self._transmitter.open()
        if (largest := self._transmitter.largest_datagram) and largest < self._spec.packet_size:
            self.on_message(f"the route carries datagrams of at most {largest} bytes in one piece; using that size")
            self._spec = replace(self._spec, packet_size=largest)
        coder, repairer = Worker(__name__), Worker(__name__)
        coding = asyncio.create_task(self._code_all(coder))
        turns: deque[_Item] = deque()
        try:
            while True:
                if turns and self._coded.empty():
                    item = turns[0]
                    turns.rotate(-1)
                elif new := await self._coded.get():
                    item = new
                    if self._repeat:
                        turns.append(item)
                    if self._watch and len(turns) > _WATCH_REPEATS:
                        turns.remove(min(turns, key=lambda each: each.coded_at))
                else:
                    await coding
                    if not turns:
                        return
                    continue
                await self._send_shot(item, repairer)
        finally:
            await cancel(coding)
            coder.close()
            repairer.close()

    async def _send_shot(self, item: _Item, worker: Worker) -> None:
        packets = await worker.call(item.coding.packets, next(item.shots)) * self._spec.copies
        sent_before = self._transmitter.sent
        try:
            await self._transmitter.send(packets)
        except asyncio.CancelledError:
            if not item.sent:
                self.on_message(
                    f"{item.name}: only {self._transmitter.sent - sent_before} of {len(packets)} packets were sent"
                )
            raise
        if not item.sent:
            self.on_sent(item.name, len(packets))
        item.sent = True

    async def _code_all(self, worker: Worker) -> None:
        try:
            for path in self._files:
                await self._code_named(path, worker)
            while await self._code_new(worker) or self._watch:
                await asyncio.sleep(_WATCH_SECONDS)
            if self._folders and not self._files and not self._seen:
                raise StillwireError(f"there are no pictures in {self._folders[0].root}")
        finally:
            if not (task := asyncio.current_task()) or not task.cancelling():
                await self._coded.put(None)

    async def _code_named(self, path: Path, worker: Worker) -> None:
        real = Path(os.path.realpath(path))
        while True:
            try:
                version = FileVersion.of(path.name, real.name, real.stat())
            except OSError as error:
                return self._fail(StillwireError(f"cannot read {path}: {reason(error)}"))
            if await self._code(str(real.parent), version, worker):
                return None
            await asyncio.sleep(_WATCH_SECONDS)

    async def _code_new(self, worker: Worker) -> bool:
        """Whether a file was still being written."""
        waiting, present = False, set()
        for library in self._folders:
            versions = await asyncio.to_thread(library.pictures, "")
            for version in sorted(versions, key=lambda v: (v.modified_ns, v.name)):
                key = library.root, version.name
                present.add(key)
                known = self._seen.get(key)
                if version.is_temporary or (
                    known and known._replace(changed_ns=version.changed_ns) == version
                ):  # chmod is no new picture
                    continue
                if await self._code(library.root, version, worker):
                    self._seen[key] = version
                else:
                    waiting = True
        self._seen = {key: version for key, version in self._seen.items() if key in present}
        return waiting

    async def _code(self, root: str, version: FileVersion, worker: Worker) -> bool:
        """Whether the file is dealt with, well or badly."""
        overhead = self._transmitter.envelope_bytes
        try:
            coding, notes = await worker.call(_code_version, root, version, self._spec, self._policy, overhead)
        except StillBeingWritten:
            return False
        except StillwireError as error:
            self._fail(error)
        else:
            for note in notes:
                self.on_message(f"{version.name}: {note}")
            await self._coded.put(
                _Item(version.name, coding, fresh_shots(coding) if self._repeat else iter([[*range(coding.shot)]]))
            )
        return True

    def _fail(self, error: StillwireError) -> None:
        self.failures += 1
        self.on_message(str(error))
