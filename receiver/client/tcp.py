"""The client's TCP side."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ...common.errors import FormatError, GaveUp, NoAnswer, reason
from ...common.links.address import Address
from ...common.links.tcp import connect, framed, read_frame
from ...common.spec import DEFAULT_PACKET_SIZE, MAX_CODED_BYTES
from ...common.system.datagrams import SocketAddress
from ...common.wire.keys import Opener, Role, Sealer
from ...common.wire.messages import (
    TRANSFER_BYTES,
    Code,
    Data,
    Flag,
    Query,
    Request,
    Status,
    echo_of,
    parse_message,
    parse_notice,
    ping,
)
from ...common.wire.offer import Offer
from ...common.wire.refusals import notice_error, refusal_error
from ...common.wire.segments import Piece
from ..transfer.assembly import Assembly
from ..transfer.download import MAX_PICTURE_CHANGES, fitted
from ..transfer.patience import Patience
from ..transfer.route import Route

_RECONNECT_PAUSE, _BEFORE_SYN_IS_REPEATED = 0.25, 0.95


@dataclass
class Prefix:
    """What has come over TCP."""

    picture_id: int = 0
    length: int | None = None
    data: bytearray = field(default_factory=bytearray)
    answered: asyncio.Event = field(default_factory=asyncio.Event)


def _progress(prefix: Prefix, assembly: Assembly | None) -> tuple[int, int]:
    stream = assembly.stream if assembly else None
    return (stream.picture_id, stream.size) if stream else (prefix.picture_id, len(prefix.data))


class TcpClient:
    def __init__(self, endpoint: Address, address: SocketAddress, key: bytes | None, route: Route) -> None:
        self.endpoint, self._address, self._key, self._route = endpoint, address, key, route
        self._opener = Opener(key, Role.SENDER)

    async def answers_quickly(self) -> bool:
        """At the cost of a single SYN."""
        try:
            async with asyncio.timeout(_BEFORE_SYN_IS_REPEATED):
                (await connect(self._address))[1].transport.abort()
        except OSError:
            return False
        return True

    async def stream(
        self, query: Query, prefix: Prefix, assembly: Assembly | None, on_change: Callable[[], None], patience: Patience
    ) -> None:
        """Fill `assembly`, or `prefix` if there is none or the sender is of version 1.

        Once the sender has answered, a broken connection is made again and resumed.
        """
        progress_at, changes = time.monotonic(), 0
        while True:
            picture_id, size = _progress(prefix, assembly)
            try:
                await self._stream_once(query, prefix, assembly, on_change, patience)
                if not assembly or assembly.satisfied or prefix.length is not None:
                    return
                raise NoAnswer(f"{self.endpoint} ended its stream early")  # or one request could not list all gaps
            except NoAnswer:
                if (progress := _progress(prefix, assembly)) != (picture_id, size):
                    progress_at, changes = time.monotonic(), changes + (progress[0] != picture_id)
                gave_up = time.monotonic() - progress_at > patience.on(self._route) or changes > MAX_PICTURE_CHANGES
                if gave_up or not prefix.answered.is_set():
                    raise
            await asyncio.sleep(_RECONNECT_PAUSE)

    async def _stream_once(
        self, query: Query, prefix: Prefix, assembly: Assembly | None, on_change: Callable[[], None], patience: Patience
    ) -> None:
        flags, held = Flag.ATTENTIVE * bool(self._key), (prefix.picture_id, len(prefix.data))
        request = Request(os.urandom(TRANSFER_BYTES), 1, b"", fitted(query, 0), flags, *held)
        if assembly and not prefix.picture_id:
            acknowledgement = assembly.acknowledgement(0, DEFAULT_PACKET_SIZE)
            request = request._replace(
                flags=flags | assembly.flags, picture_id=assembly.picture_id, acknowledgement=acknowledgement
            )
        prefix.length, writer, started = None, None, time.monotonic()
        sealer, notice = Sealer(self._key, Role.CLIENT), None
        try:
            async with asyncio.timeout(seconds := patience.on(self._route)):
                reader, writer = await connect(self._address)
            self._route.rtt = self._route.rtt or time.monotonic() - started
            writer.write(framed(sent := sealer.seal(request.to_bytes())))
            while (prefix.length is None or len(prefix.data) < prefix.length) and not (assembly and assembly.satisfied):
                async with asyncio.timeout(seconds := patience.on(self._route)):
                    frame = await read_frame(reader)
                if unsigned := parse_notice(frame):  # it is believed only if nothing else follows
                    notice = unsigned if unsigned.echo == echo_of(sent) and not prefix.answered.is_set() else notice
                    continue
                message, notice = self._open(frame, request), None
                if isinstance(message, Status) and message.code == Code.TOKEN:
                    writer.write(framed(sealer.seal(ping(request.transfer, message.token).to_bytes())))
                more = self._take(message, prefix, assembly)
                on_change()
                if not more:
                    return
        except TimeoutError:
            raise GaveUp(f"{self.endpoint} sent nothing over TCP for {seconds:g} s") from None
        except ConnectionRefusedError:
            raise NoAnswer(f"no sender at {self.endpoint}: the connection was refused") from None
        except (EOFError, OSError) as error:
            if notice:
                raise notice_error(notice, self.endpoint) from None
            cause = reason(error) if isinstance(error, OSError) else "it closed early"
            raise NoAnswer(f"the TCP connection to {self.endpoint} failed: {cause}") from None
        finally:
            if writer:
                writer.transport.abort()

    def _open(self, frame: bytes, request: Request) -> Data | Piece | Status:
        try:
            message = parse_message(self._opener.open(frame))
            if isinstance(message, Request | Offer) or not request.transfer.startswith(message.transfer):
                raise FormatError("a stray message")
        except FormatError:
            raise NoAnswer(f"no sender at {self.endpoint}: what answers over TCP is not understood") from None
        return message

    def _take(self, message: Data | Piece | Status, prefix: Prefix, assembly: Assembly | None) -> bool:
        """Whether more is to come."""
        prefix.answered.set()
        self._route.heard_at = time.monotonic()
        if isinstance(message, Piece):
            if assembly is None or assembly.changes > MAX_PICTURE_CHANGES:
                raise FormatError("the sender's TCP stream never adds up to a picture")
            assembly.accept(message)
        elif isinstance(message, Data):
            if prefix.length is None or message.sequence != len(prefix.data):
                raise FormatError("the sender's TCP stream is out of order")
            prefix.data += message.payload
        elif message.code >= Code.NOT_FOUND:
            raise refusal_error(message)
        elif message.code == Code.SENT and assembly:
            assembly.confirm(message.picture_id)
        elif message.code == Code.SENDING:
            if message.value > MAX_CODED_BYTES or prefix.length is not None:
                raise FormatError("the sender announced an impossible TCP stream")
            if message.picture_id != prefix.picture_id:
                prefix.data.clear()
            prefix.picture_id, prefix.length = message.picture_id, message.value
        return not (isinstance(message, Status) and message.code in (Code.UNCHANGED, Code.SENT))
