"""Running downloads on the event loop: their timers, and which of them a message is for."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..common.errors import StillwireError
from ..common.wire.refusals import NoAnswer
from ..common.wire.segments import SHORT_TRANSFER_BYTES
from .download import Download
from .patience import Patience
from .route import Route
from .route_meter import Message

OnMessage = Callable[[object, bool], None]  # a message, and whether it added to the picture


@dataclass
class _Running:
    download: Download
    on_message: OnMessage
    ended: "asyncio.Future[None]"
    patience: Patience
    timer: asyncio.TimerHandle | None = None
    timer_due: float = math.inf


class Driver:
    """The downloads from one far end, which `label` names. `read` hands over what waits in the link."""

    def __init__(self, label: str, route: Route, send: Callable[[bytes], None], read: Callable[[], None]) -> None:
        self.route, self.heard = route, asyncio.Event()
        self.trouble: tuple[float, StillwireError] | None = None  # ends all at that time, unless an answer comes
        self._label, self._send, self._read = label, send, read
        self._loop = asyncio.get_running_loop()
        self._running: dict[bytes, _Running] = {}

    async def run(self, download: Download, on_message: OnMessage, patience: Patience) -> None:
        """Until it ends."""
        self.trouble = None
        running = _Running(download, on_message, self._loop.create_future(), patience)
        self._running[download.id[:SHORT_TRANSFER_BYTES]] = running
        try:
            self._drive(running)
            await running.ended
        finally:
            del self._running[download.id[:SHORT_TRANSFER_BYTES]]
            if running.timer:
                running.timer.cancel()
            self._send_all(download.closing_requests(time.monotonic()))

    def is_running(self, transfer: bytes) -> bool:
        running = self._running.get(transfer[:SHORT_TRANSFER_BYTES])
        return bool(running and running.download.id.startswith(transfer))

    def deliver(self, message: Message, size: int, now: float, arrived: float) -> None:
        if self.is_running(message.transfer):
            self.heard.set()
            self.trouble, running = None, self._running[message.transfer[:SHORT_TRANSFER_BYTES]]
            download = running.download
            running.on_message(message, download.receive(message, size, now, arrived))
            if download.due <= now:
                self._send_all(download.poll(now))

    def drive_all(self) -> None:
        for running in list(self._running.values()):
            self._drive(running)

    def _send_all(self, requests: list[bytes]) -> None:
        for request in requests:
            self._send(request)

    def _drive(self, running: _Running) -> None:
        if running.ended.done():
            return
        download, now = running.download, time.monotonic()
        self._send_all(download.poll(now))
        error, patience = download.error, running.patience.on(self.route)
        give_up_at = math.inf if download.unanswered_since is None else download.unanswered_since + patience
        trouble_at, trouble = self.trouble or (math.inf, None)
        if now >= trouble_at:
            error = trouble
        elif now >= give_up_at:
            who = f"{self._label} fell silent" if self.heard.is_set() else f"no sender at {self._label}"
            error = NoAnswer(f"{who}: no answer in {patience:g} s")
        if error:
            running.ended.set_exception(error)
        elif download.finished:
            running.ended.set_result(None)
        elif (due := min(download.due, give_up_at, trouble_at)) < running.timer_due:
            if running.timer:
                running.timer.cancel()
            running.timer_due = due
            running.timer = self._loop.call_later(max(0.001, due - now), self._on_timer, running)

    def _on_timer(self, running: _Running) -> None:
        running.timer, running.timer_due = None, math.inf
        self._read()  # what waits in the socket is news that the report should carry
        self._drive(running)
