"""Setting up a push from what a user gave. `put` and `stillwire.put` both do this."""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from stillwire import __version__
from stillwire.common import units
from stillwire.common.binary import text_bytes
from stillwire.common.errors import UsageError
from stillwire.common.links.address import Address
from stillwire.common.links.radio_address import RADIO_KEYWORDS
from stillwire.common.pictures.image_in import Policy
from stillwire.common.system.database import state_folder
from stillwire.common.video.cameras import CameraMode, is_camera, parse_camera_size
from stillwire.common.video.network_cameras import CameraAddress, is_address
from stillwire.common.video.pyav import pyav
from stillwire.common.wire.camera_key import CameraKey
from stillwire.common.wire.offer import origin_of
from stillwire.receiver.client.options import Options
from stillwire.sender.push.allowance import parse_budget
from stillwire.sender.push.cleaner import Cleaning
from stillwire.sender.push.ledger import ledger_path
from stillwire.sender.push.meter import BudgetMeter
from stillwire.sender.push.offers import Offers
from stillwire.sender.push.order import PushOrder
from stillwire.sender.push.selection import Selection
from stillwire.sender.push.upload import Upkeep, Upload
from stillwire.sender.sources.backlog import Backlog
from stillwire.sender.sources.capture import Capture, LiveSource
from stillwire.sender.sources.folder import Frame
from stillwire.sender.sources.frame_queue import FrameQueue

T = TypeVar("T")
Pushed = str | Path | Frame | Iterator[bytes]

KEYWORDS = (
    *("bpp", "size", "lossless", "tune", "max_side", "region", "packet_size", "original"),
    *("key_file", "rate", "timeout", "no_reference", *RADIO_KEYWORDS),
)
CAMERA_KEYWORDS = (
    *("name", "watch", "newest_first", "keep_metadata", "allow_originals", "budget", "every", "camera_size"),
    *("include", "exclude", "delete_delivered", "keep_free"),
)
_USUAL_INTERVAL = 60.0


def new_upload(sources: Sequence[Pushed], to: Address, on_disk: bool, /, **given: Any) -> Upload:
    """`on_disk`: what is delivered is recorded in the user's state folder, as it is if any keyword needs that."""
    for keyword in given.keys() - {*KEYWORDS, *CAMERA_KEYWORDS, "reference"}:
        raise UsageError(f"put has no option '{keyword}'")
    own = {keyword: given.pop(keyword, None) for keyword in CAMERA_KEYWORDS}

    def read(keyword: str, reader: Callable[[Any], T]) -> T | None:
        try:
            return None if own[keyword] is None else reader(own[keyword])
        except UsageError as error:
            raise UsageError(f"{keyword}: {error}") from None

    to, options = Options.for_address(to, **given)
    camera, timeout = _camera_name(own["name"], options.key), options.transport.patience.timeout
    policy = Policy(keep_metadata=bool(own["keep_metadata"]), allow_originals=True, salvage=True)
    link = options.key, options.rate, timeout
    order = PushOrder(camera, options.spec, policy, *link, options.reference, bool(own["allow_originals"]))
    still = [Path(each) if isinstance(each, str) else each for each in sources if not _is_live(each)]
    live = [_live_source(each) for each in sources if _is_live(each)]
    mode, watch = CameraMode(read("camera_size", parse_camera_size)), bool(own["watch"])
    queue = _frame_queue(live, camera, read("every", units.interval), watch, mode)
    backlog = Backlog(
        [each for each in still if isinstance(each, Path | Frame)], watch, bool(own["newest_first"]), queue
    )
    budget = read("budget", parse_budget)
    meter = budget and BudgetMeter(budget, camera, state_folder() / "budget.db")
    record = state_folder() / "camera.db" if on_disk or watch or queue or budget else None
    upkeep = Upkeep(
        record,
        record and ledger_path(str(to), camera, (each for each in still if isinstance(each, Path))),
        Selection(read("include", _patterns) or (), read("exclude", _patterns) or ()),
        Cleaning(bool(own["delete_delivered"]), read("keep_free", units.byte_count) or 0),
        meter,
        __version__,
    )
    return Upload(backlog, Offers(to, *link, backlog.watch, meter), order, upkeep)


def _camera_name(name: str | None, key: bytes | None) -> str:
    if not isinstance(key, CameraKey):
        return socket.gethostname() if name is None else name
    if name not in (None, key.name):
        raise UsageError(f"this key can push only as '{key.name}', not '{name}'")
    return key.name


def _patterns(given: Any) -> tuple[str, ...]:
    patterns = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(each, str) and each for each in patterns):
        raise UsageError("a pattern is text such as '*.jpg'")
    return patterns


def _is_live(source: Pushed) -> bool:
    return is_address(source) or is_camera(source) if isinstance(source, str | Path) else not isinstance(source, Frame)


def _live_source(source: Any) -> LiveSource:
    live = (
        CameraAddress.parse(source)
        if is_address(source)
        else os.fspath(source)
        if isinstance(source, str | Path)
        else source
    )
    if isinstance(live, str) or (isinstance(live, CameraAddress) and live.scheme.startswith("rtsp")):
        pyav(f"reading {live}")
    return live


def _frame_queue(
    live: list[LiveSource], camera: str, every: float | None, watch: bool, mode: CameraMode
) -> FrameQueue | None:
    if not live:
        if every:
            raise UsageError("--every is for a camera's address, a device, or frames on standard input")
        return None
    usual = _USUAL_INTERVAL if watch else None
    captures = [
        Capture(each, every or (usual if isinstance(each, CameraAddress | str) else None), mode) for each in live
    ]
    return FrameQueue(state_folder() / "queue" / origin_of(text_bytes(camera)).hex(), captures)
