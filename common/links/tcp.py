"""Messages over TCP: each is a datagram behind its length in two bytes."""

import asyncio


def framed(datagram: bytes) -> bytes:
    return len(datagram).to_bytes(2) + datagram


async def read_frame(reader: asyncio.StreamReader) -> bytes:
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
