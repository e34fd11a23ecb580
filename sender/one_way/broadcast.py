"""One-way sending: pictures pushed at a fixed rate, with no feedback."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from ...common.errors import NotFoundError, StillwireError, one_picture
from ...common.pictures import image_in
from ...common.pictures.picture import short_name
from ...common.schemes.registry import code
from ...common.spec import Spec
from ...common.system.runtime import cancel
from ...common.system.worker import Worker
from ...common.wire.packet import CodedPicture
from ..sources.backlog import Backlog, Waiting
from ..sources.card import WaitingFile
from ..sources.jobs import StillBeingWritten, load_opened, opened_version, with_origin
from ..sources.outcomes import Outcome, check_is_file, failure
from .new_files import NewFiles
from .shots import fresh_shots
from .transmitter import Transmitter

_WATCH_REPEATS = 8  # with --watch and --repeat, this many of the newest pictures stay in turn


@dataclass(eq=False)
class _Item:
    name: str
    coding: CodedPicture
    shots: Iterator[list[int]]
    sent: bool = False
    coded_at: float = field(default_factory=time.monotonic)


def _code_file(
    file: Waiting, spec: Spec, policy: image_in.Policy, overhead: int, folder: str
) -> tuple[CodedPicture, list[str]]:
    name = short_name(file.name, spec, folder)
    if isinstance(file, WaitingFile):
        check_is_file(file)
        with opened_version(*(resolved := file.resolved())) as opened:
            picture = load_opened(opened, resolved[1], spec, policy, name)
            if spec.scheme == "layered":  # the others would repeat it in every packet
                picture = with_origin(picture, opened, spec.region)
    else:
        picture = image_in.load(file.image, spec, policy, name)
    if spec.scheme == "layered" and not spec.compact:
        picture = picture.dated(file.version.modified_ns / 1e9 if isinstance(file, WaitingFile) else file.published)
    return code(picture, spec, overhead), picture.notes


class Broadcast:
    """Sends each file once; with `repeat`, fresh symbols of each in turn whenever no new file waits."""

    def __init__(
        self,
        backlog: Backlog,
        transmitter: Transmitter,
        spec: Spec,
        policy: image_in.Policy,
        repeat: bool,
        name: str = "",
    ) -> None:
        """`name` is a folder for all its pictures at the listeners."""
        self._name = name
        self._backlog, self._transmitter, self._spec, self._policy = backlog, transmitter, spec, policy
        self._repeat, self._files = repeat, NewFiles(backlog)
        self._files.on_left_out = self._leave_out
        self._coded: asyncio.Queue[_Item | None] = asyncio.Queue(1)
        self.failures = 0
        self.on_sent: Callable[[str, int], None] = lambda name, packets: None
        self.on_left_out: Callable[[Outcome], None] = lambda outcome: None
        self.on_message: Callable[[str], None] = lambda text: None

    async def run(self, skip_existing: bool = False) -> None:
        coder, repairer, coding = Worker(__name__), Worker(__name__), None
        try:
            await self._files.open(skip_existing)
            coder.start()
            await self._transmitter.open()
            if (largest := self._transmitter.largest_datagram) and largest < self._spec.packet_size:
                self.on_message(f"the route carries datagrams of at most {largest} bytes in one piece; using that size")
                self._spec = replace(self._spec, packet_size=largest)
            await self._send_all(coding := asyncio.create_task(self._code_all(coder)), repairer)
        finally:
            await cancel(coding)
            await self._backlog.aclose()
            coder.close()
            repairer.close()

    async def _send_all(self, coding: "asyncio.Task[None]", worker: Worker) -> None:
        turns: deque[_Item] = deque()
        while True:
            if turns and self._coded.empty():
                turns.rotate(-1)
                if not await self._send_shot(turns[-1], worker):
                    turns.pop()
            elif item := await self._coded.get():
                if await self._send_shot(item, worker) and self._repeat:
                    turns.append(item)
                if self._backlog.watch and len(turns) > _WATCH_REPEATS:
                    turns.remove(min(turns, key=lambda each: each.coded_at))
                self._coded.task_done()
            else:
                await coding
                if not turns:
                    return

    async def _send_shot(self, item: _Item, worker: Worker) -> bool:
        """Whether its packets could be made."""
        try:
            with one_picture():
                packets = await worker.call(item.coding.packets, next(item.shots)) * self._spec.copies
        except StillwireError as error:
            self._leave_out(failure(item.name, error))
            return False
        sent_before = self._transmitter.sent
        try:
            await self._transmitter.send(packets)
        except asyncio.CancelledError:
            if not item.sent:
                sent = self._transmitter.sent - sent_before
                self.on_message(f"{item.name}: only {sent} of {len(packets)} packets were sent")
            raise
        if not item.sent:
            self.on_sent(item.name, len(packets))
        item.sent = True
        return True

    async def _code_all(self, worker: Worker) -> None:
        try:
            while file := await self._files.next():
                await self._code(file, worker)
                if self._backlog.newest_first:  # what is coded ahead may be the newest no more when its turn comes
                    await self._coded.join()
        finally:
            if not (task := asyncio.current_task()) or not task.cancelling():
                await self._coded.put(None)

    async def _code(self, file: Waiting, worker: Worker) -> None:
        overhead = self._transmitter.envelope_bytes
        try:
            with one_picture(StillBeingWritten):
                coding, notes = await worker.call(_code_file, file, self._spec, self._policy, overhead, self._name)
        except StillBeingWritten:
            self._files.forget(file)
            self._backlog.put_back(file)
        except StillwireError as error:
            self._files.forget(file)
            is_gone = isinstance(error, NotFoundError)
            self._leave_out(
                failure(file.name, NotFoundError("it was removed before it could be sent") if is_gone else error)
            )
        else:
            for note in notes:
                self.on_message(f"{file.name}: {note}")
            shots = fresh_shots(coding) if self._repeat else iter([[*range(coding.shot)]])
            await self._coded.put(_Item(file.name, coding, shots))

    def _leave_out(self, outcome: Outcome) -> None:
        self.failures += bool(outcome.error)
        self.on_left_out(outcome)
