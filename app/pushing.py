"""Setting up a push from what a user gave. `put` and `stillwire.put` both do this."""

import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stillwire.common.errors import StillwireError, UsageError, reason
from stillwire.common.links.address import Address
from stillwire.common.pictures.image_in import Policy
from stillwire.receiver.client.options import Options
from stillwire.sender.push.ledger import Ledger, ledger_path
from stillwire.sender.push.offers import Offers
from stillwire.sender.push.upload import PushOrder, Upload
from stillwire.sender.sources.backlog import Backlog
from stillwire.sender.sources.folder import Frame

KEYWORDS = (
    *("bpp", "size", "lossless", "max_side", "region", "packet_size", "original"),
    *("key_file", "rate", "timeout", "duty_cycle", "callsign", "parity"),
)


def new_upload(
    sources: Sequence[Path | Frame],
    to: Address,
    name: str | None = None,
    watch: bool = False,
    newest_first: bool = False,
    keep_metadata: bool = False,
    **given: Any,
) -> Upload:
    for keyword in given.keys() - KEYWORDS:
        raise UsageError(f"put has no option '{keyword}'")
    to, options = Options.for_address(to, **given)
    camera, timeout = socket.gethostname() if name is None else name, options.transport.patience.timeout
    order = PushOrder(
        camera,
        options.spec,
        Policy(keep_metadata=keep_metadata, allow_originals=True),
        options.key,
        options.rate,
        timeout,
    )
    backlog, ledger = Backlog(sources, watch, newest_first, options.spec.original), None
    if watch:
        path = ledger_path(str(to), camera, (each for each in sources if isinstance(each, Path)))
        try:
            ledger = Ledger(path)
        except OSError as error:
            raise StillwireError(f"cannot read {path}, the list of what was sent: {reason(error)}") from None
    return Upload(backlog, Offers(to, options.key, options.rate, timeout, watch), order, ledger)
