"""Messages over TCP: each is a datagram behind its length in two bytes."""

import asyncio

from ..system.datagrams import SocketAddress


async def connect(address: SocketAddress) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """A link-local address needs its scope, which uvloop keeps only as part of the host's name."""
    scope = f"%{address[3]}" if len(address) == 4 and address[3] else ""
    return await asyncio.open_connection(address[0].partition("%")[0] + scope, address[1])


def framed(datagram: bytes) -> bytes:
    return len(datagram).to_bytes(2) + datagram


async def read_frame(reader: asyncio.StreamReader) -> bytes:
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
