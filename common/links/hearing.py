"""The receiving end of a one-way link."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from ..errors import TransferError
from ..system.runtime import cancel
from .address import Address, Endpoint
from .link import Handlers
from .one_way import is_multicast, listening_socket
from .radio import RadioLink
from .radio_address import Radio
from .udp import UdpLink

_REJOIN_SECONDS = 1.0


@asynccontextmanager
async def hearing(address: Address, interface: str | None, handlers: Handlers) -> AsyncIterator[Address]:
    """Gives the address as it was bound."""
    if isinstance(address, Radio):
        radio = await RadioLink.open(address, handlers._replace(is_patient=True))
        try:
            yield address
        finally:
            await radio.aclose()
        return
    heard = asyncio.Event()

    def listen() -> UdpLink:
        return UdpLink(listening_socket(address, interface), handlers.on_arrival, heard.set)

    link = listen()

    async def keep_joined() -> None:
        """A membership dies with its interface, and nothing says so. So after any silence it is made again."""
        nonlocal link
        while True:
            heard.clear()
            await asyncio.sleep(_REJOIN_SECONDS)
            if not heard.is_set():
                with suppress(TransferError):
                    old, link = link, listen()
                    old.read()
                    old.close()

    joining = asyncio.create_task(keep_joined()) if is_multicast(link.address) else None
    try:
        yield Endpoint(*link.address[:2])
    finally:
        await cancel(joining)
        link.read()
        link.close()
