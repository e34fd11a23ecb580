"""The client's sockets and timers for one sender address."""

import asyncio
import errno
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from stillwire.common import datagrams
from stillwire.common.address import Endpoint, SocketAddress, udp_socket
from stillwire.common.errors import FormatError, StillwireError, TransferError, VersionError, reason
from stillwire.common.keys import Opener, Role, Sealer, seal_overhead
from stillwire.common.messages import (
    TRANSFER_BYTES,
    Code,
    Data,
    Notice,
    Problem,
    Query,
    Request,
    Status,
    echo_of,
    parse_message,
    parse_notice,
)
from stillwire.common.spec import MAX_CODED_BYTES
from stillwire.common.tcp_frames import framed, read_frame
from stillwire.common.wire import VERSION
from stillwire.receiver.download import MAX_PICTURE_CHANGES, Download, Route, fitted, refusal_error

_READS_IN_A_ROW = 256
_RECONNECT_PAUSE = 0.25
_NOTICE_PATIENCE = 1.0  # with a key, an unsigned notice is believed only if nothing signed follows
_UNREACHABLE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EPERM, errno.EACCES)


class NoAnswer(TransferError):
    """Nothing came back, or the sender fell silent."""


@dataclass
class Prefix:
    """What has come over TCP."""

    picture_id: int = 0
    length: int | None = None
    data: bytearray = field(default_factory=bytearray)
    answered: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass
class _Running:
    download: Download
    on_change: Callable[[bytes | None], None]
    ended: "asyncio.Future[None]"
    patience: float
    started: float
    timer: asyncio.TimerHandle | None = None
    timer_due: float = 0.0


class Link:
    def __init__(self, endpoint: Endpoint, family: int, address: SocketAddress, key: bytes | None) -> None:
        self.endpoint, self.route, self.junk = endpoint, Route(), 0
        self.seal_bytes = seal_overhead(key)
        self.heard = asyncio.Event()
        self._family, self._address, self._key = family, address, key
        self._sealer, self._opener = Sealer(key, Role.CLIENT), Opener(key, Role.SENDER)
        self._loop = asyncio.get_running_loop()
        self._udp: socket.socket | None = None
        self._running: dict[bytes, _Running] = {}
        self._echo = b""
        self._trouble: tuple[float, StillwireError] | None = None

    def close(self) -> None:
        if self._udp:
            self._loop.remove_reader(self._udp)
            self._udp.close()
            self._udp = None

    async def run(self, download: Download, on_change: Callable[[bytes | None], None], patience: float) -> None:
        """Until it ends. `on_change` gets each new packet, and None when the download's state may have changed."""
        self._trouble = None
        running = _Running(download, on_change, self._loop.create_future(), patience, time.monotonic())
        self._running[download.id] = running
        try:
            self._drive(running)
            await running.ended
        finally:
            del self._running[download.id]
            if running.timer:
                running.timer.cancel()
            self._send(download.farewell())

    async def stream(self, query: Query, prefix: Prefix, on_change: Callable[[], None], patience: float) -> None:
        """Fill `prefix` over TCP. Once the sender has answered, a broken connection is made again and resumed."""
        progress_at, changes = time.monotonic(), 0
        while True:
            before = prefix.picture_id, len(prefix.data)
            try:
                return await self._stream_once(query, prefix, on_change, patience)
            except NoAnswer:
                if (prefix.picture_id, len(prefix.data)) != before:
                    progress_at, changes = time.monotonic(), changes + (prefix.picture_id != before[0])
                gave_up = time.monotonic() - progress_at > patience or changes > MAX_PICTURE_CHANGES
                if gave_up or not prefix.answered.is_set():
                    raise
            await asyncio.sleep(_RECONNECT_PAUSE)

    async def _stream_once(self, query: Query, prefix: Prefix, on_change: Callable[[], None], patience: float) -> None:
        request = Request(os.urandom(TRANSFER_BYTES), 1, b"", fitted(query, 0), 0, prefix.picture_id, len(prefix.data))
        prefix.length, writer = None, None
        try:
            async with asyncio.timeout(patience):
                reader, writer = await asyncio.open_connection(self._address[0], self._address[1])
            writer.write(framed(Sealer(self._key, Role.CLIENT).seal(request.to_bytes())))
            while prefix.length is None or len(prefix.data) < prefix.length:
                async with asyncio.timeout(patience):
                    frame = await read_frame(reader)
                if not self._take_frame(frame, request, prefix):
                    return
                on_change()
        except TimeoutError:
            raise NoAnswer(f"{self.endpoint} sent nothing over TCP for {patience:g} s") from None
        except ConnectionRefusedError:
            raise NoAnswer(f"no sender at {self.endpoint}: the connection was refused") from None
        except (EOFError, OSError) as error:
            cause = reason(error) if isinstance(error, OSError) else "it closed early"
            raise NoAnswer(f"the TCP connection to {self.endpoint} failed: {cause}") from None
        finally:
            if writer:
                writer.transport.abort()

    def _take_frame(self, frame: bytes, request: Request, prefix: Prefix) -> bool:
        """Whether more is to come."""
        if notice := parse_notice(frame):
            raise self._explain(notice)
        try:
            message = parse_message(self._opener.open(frame))
            if isinstance(message, Request) or message.transfer != request.transfer:
                raise FormatError("a stray message")
        except FormatError:
            raise NoAnswer(f"no sender at {self.endpoint}: what answers over TCP is not understood") from None
        prefix.answered.set()
        if isinstance(message, Data):
            if prefix.length is None or message.sequence != len(prefix.data):
                raise FormatError("the sender's TCP stream is out of order")
            prefix.data += message.payload
        elif message.code >= Code.NOT_FOUND:
            raise refusal_error(message)
        elif message.code == Code.SENDING:
            if message.value > MAX_CODED_BYTES or prefix.length is not None:
                raise FormatError("the sender announced an impossible TCP stream")
            if message.picture_id != prefix.picture_id:
                prefix.data.clear()
            prefix.picture_id, prefix.length = message.picture_id, message.value
        return not (isinstance(message, Status) and message.code == Code.UNCHANGED)

    def _socket(self) -> socket.socket:
        if self._udp is None:
            udp = udp_socket(self._family)
            try:
                udp.connect(self._address)
            except OSError:
                udp.close()
                raise
            datagrams.forbid_fragments(udp)
            datagrams.report_arrival_times(udp)
            self._loop.add_reader(udp, self._read)
            self._udp = udp
        return self._udp

    def _send(self, requests: list[bytes]) -> None:
        for request in requests:
            datagram = self._sealer.seal(request)
            self._echo = echo_of(datagram)
            try:
                self._socket().send(datagram)
            except OSError as error:
                self._on_socket_error(error)

    def _on_socket_error(self, error: OSError) -> None:
        """Once the sender has answered, an error is an outage to sit out."""
        if not self.heard.is_set() and (error.errno in _UNREACHABLE or self._udp is None):
            self._trouble = 0.0, NoAnswer(f"no sender at {self.endpoint}: {reason(error).lower()}")
        elif error.errno in (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL):
            self.close()  # our own address may have changed; the next request opens a new socket

    def _read(self) -> None:
        for _ in range(_READS_IN_A_ROW):
            if self._udp is None:
                break
            try:
                datagram, ancillary, _, _ = self._udp.recvmsg(datagrams.MAX_DATAGRAM, datagrams.ANCILLARY_BYTES)
            except OSError as error:
                self._on_socket_error(error)
                break
            now = time.monotonic()
            try:
                self._dispatch(datagram, now, now - datagrams.time_in_buffer(ancillary))
            except FormatError:
                self.junk += 1
        for running in list(self._running.values()):
            self._drive(running)

    def _dispatch(self, datagram: bytes, now: float, arrived: float) -> None:
        if notice := parse_notice(datagram):
            ours = notice.echo == self._echo or notice.echo in self._running
            if ours and not self.heard.is_set() and not self._trouble:
                self._trouble = now + _NOTICE_PATIENCE * bool(self._key), self._explain(notice)
            return
        message = parse_message(self._opener.open(datagram))
        if isinstance(message, Request):
            raise FormatError("our own request came back")
        if running := self._running.get(message.transfer):
            self.heard.set()
            self._trouble = None
            download = running.download
            fresh = download.receive(message, now, arrived)
            running.on_change(message.payload if fresh and isinstance(message, Data) else None)
            if download.due <= now:
                self._send(download.poll(now))

    def _drive(self, running: _Running) -> None:
        if running.ended.done():
            return
        download, now = running.download, time.monotonic()
        self._send(download.poll(now))
        error = download.error
        if self._trouble and now >= self._trouble[0]:
            error = self._trouble[1]
        elif now - (download.heard_at or running.started) > running.patience:
            silence = f"no answer in {running.patience:g} s"
            error = NoAnswer(
                f"{self.endpoint} fell silent: {silence}"
                if self.heard.is_set()
                else f"no sender at {self.endpoint}: {silence}"
            )
        if error:
            running.ended.set_exception(error)
        elif download.finished:
            running.ended.set_result(None)
        elif running.timer is None or download.due < running.timer_due:
            if running.timer:
                running.timer.cancel()
            running.timer_due = download.due
            running.timer = self._loop.call_later(max(0.001, download.due - now), self._on_timer, running)

    def _on_timer(self, running: _Running) -> None:
        running.timer = None
        if self._udp:
            self._read()  # what waits in the socket is news that the report should carry
        with suppress(KeyError):
            self._drive(self._running[running.download.id])

    def _explain(self, notice: Notice) -> StillwireError:
        causes = {
            Problem.KEY_NEEDED: "needs a key: give --key-file",
            Problem.WRONG_KEY: "uses another key",
            Problem.NO_KEY: "uses no key, but one was given",
        }
        if cause := next((text for problem, text in causes.items() if problem == notice.problem), None):
            return TransferError(f"the sender at {self.endpoint} {cause}")
        return VersionError(
            f"{self.endpoint} speaks wire version {notice.version}; this release speaks version {VERSION}"
        )
