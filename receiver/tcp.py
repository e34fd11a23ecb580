"""The client's TCP side."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..common.errors import FormatError, reason
from ..common.links.address import Endpoint
from ..common.links.tcp import connect, framed, read_frame
from ..common.spec import MAX_CODED_BYTES
from ..common.system.datagrams import SocketAddress
from ..common.wire.keys import Opener, Role, Sealer
from ..common.wire.messages import (
    TRANSFER_BYTES,
    Code,
    Data,
    Query,
    Request,
    Status,
    parse_message,
    parse_notice,
)
from .download import MAX_PICTURE_CHANGES, fitted
from .errors import NoAnswer, notice_error, refusal_error

_RECONNECT_PAUSE = 0.25


@dataclass
class Prefix:
    """What has come over TCP."""

    picture_id: int = 0
    length: int | None = None
    data: bytearray = field(default_factory=bytearray)
    answered: asyncio.Event = field(default_factory=asyncio.Event)


class TcpClient:
    def __init__(self, endpoint: Endpoint, address: SocketAddress, key: bytes | None) -> None:
        self.endpoint, self._address, self._key = endpoint, address, key
        self._opener = Opener(key, Role.SENDER)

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
                reader, writer = await connect(self._address)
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
            raise notice_error(notice, self.endpoint)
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
