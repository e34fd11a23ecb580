"""Setting up a push from what a user gave. `put` and `stillwire.put` both do this."""

import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stillwire.common.errors import UsageError
from stillwire.common.links.address import Address
from stillwire.common.links.radio_address import RADIO_KEYWORDS
from stillwire.common.pictures.image_in import Policy
from stillwire.common.system.database import state_folder
from stillwire.receiver.client.options import Options
from stillwire.sender.push.ledger import ledger_path
from stillwire.sender.push.offers import Offers
from stillwire.sender.push.order import PushOrder
from stillwire.sender.push.upload import Upload
from stillwire.sender.sources.backlog import Backlog
from stillwire.sender.sources.folder import Frame

KEYWORDS = (
    *("bpp", "size", "lossless", "tune", "max_side", "region", "packet_size", "original"),
    *("key_file", "rate", "timeout", "no_reference", *RADIO_KEYWORDS),
)


def new_upload(
    sources: Sequence[Path | Frame],
    to: Address,
    on_disk: bool,
    /,
    name: str | None = None,
    watch: bool = False,
    newest_first: bool = False,
    keep_metadata: bool = False,
    **given: Any,
) -> Upload:
    """`on_disk`: what is delivered is recorded in the user's state folder, as it always is with `watch`."""
    for keyword in given.keys() - {*KEYWORDS, "reference"}:
        raise UsageError(f"put has no option '{keyword}'")
    to, options = Options.for_address(to, **given)
    camera, timeout = socket.gethostname() if name is None else name, options.transport.patience.timeout
    order = PushOrder(
        camera,
        options.spec,
        Policy(keep_metadata=keep_metadata, allow_originals=True, salvage=True),
        options.key,
        options.rate,
        timeout,
        options.reference,
    )
    backlog, offers = Backlog(sources, watch, newest_first), Offers(to, options.key, options.rate, timeout, watch)
    record = state_folder() / "camera.db" if on_disk or watch else None
    ledger = ledger_path(str(to), camera, (each for each in sources if isinstance(each, Path))) if record else None
    return Upload(backlog, offers, order, record, ledger)
