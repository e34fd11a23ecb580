"""The public functions."""

import inspect
import logging
import math
import os
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import aclosing
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from stillwire._sender import Sender
from stillwire.common import units
from stillwire.common.errors import UsageError, warn_of
from stillwire.common.framing.packet_file import packets_among
from stillwire.common.links.address import parse_address, parse_target
from stillwire.common.pictures import image_in
from stillwire.common.pictures.picture import short_name
from stillwire.common.pictures.sources import Source, held, held_copy
from stillwire.common.protection.traces import one_shot_spec
from stillwire.common.schemes.registry import code, render, shot_packets
from stillwire.common.spec import DEFAULT_PACKET_SIZE
from stillwire.common.system.runtime import run_in_thread
from stillwire.common.wire.key_file import KeyFile, read_shared_key
from stillwire.common.wire.keys import Role, Sealer
from stillwire.common.wire.packet import by_picture
from stillwire.pushing import new_upload
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.fetch import Observer
from stillwire.receiver.client.options import Options
from stillwire.receiver.client.result import Result, Stats
from stillwire.receiver.video.live import LiveVideo
from stillwire.sender.sources.folder import Frame
from stillwire.sender.sources.outcomes import Fate, Outcome

__all__ = ["Result", "Sender", "Stats", "decode", "encode", "fetch", "fetch_sync", "follow", "put"]

log = logging.getLogger("stillwire")
log.addHandler(logging.NullHandler())

OnUpdate = Callable[[Image.Image], object]


def encode(
    image: Source,
    packets: int | None = None,
    packet_size: int = DEFAULT_PACKET_SIZE,
    scheme: str = "layered",
    loss: float | str | None = None,
    burst: float | None = None,
    *,
    bpp: float | None = None,
    size: int | str | None = None,
    lossless: bool = False,
    max_side: int | None = None,
    channel: str | os.PathLike[str] | None = None,
    keep_metadata: bool = False,
    name: str = "",
    key_file: KeyFile = None,
    batch: int = 1,
    bgr: bool = False,
    **options: Any,
) -> list[bytes]:
    """Code a picture into at most `packets` datagrams of at most `packet_size` bytes.

    `loss` (default 0.1) and `burst` (default 2) say what to plan for. Without `packets`, as many
    are made as `bpp`, `size` or `lossless` need. Further keywords are the scheme's options.
    """
    _check_options(options)
    spec = one_shot_spec(
        packets=packets,
        packet_size=packet_size,
        scheme=scheme,
        loss=loss,
        burst=burst,
        bpp=bpp,
        size=size,
        lossless=lossless,
        max_side=max_side,
        channel=channel,
        **options,
    )
    if not isinstance(name, str):
        raise UsageError(f"a name must be text, not {type(name).__name__}")
    sealer = Sealer(read_shared_key(key_file), Role.ONE_WAY)
    picture = image_in.load(
        held(image, bgr) if isinstance(image, np.ndarray) else image,
        spec,
        image_in.Policy(keep_metadata=keep_metadata),
        short_name(name, spec),
    )
    if spec.lossless and not spec.max_side:
        warn_of(picture.notes)
    return [*map(sealer.seal, shot_packets(code(picture, spec, sealer.overhead), spec, units.whole(batch)))]


def decode(packets: Iterable[bytes] | bytes, *, restore: bool = True, key_file: KeyFile = None) -> Image.Image:
    """The best picture in any subset of packets. Damaged ones count as lost.

    In place of a packet, or of all of them, it takes the bytes of a file that `stillwire decode` reads.
    Of packets from several pictures, those of the picture with the most are used.
    `info["complete"]` says whether more could add anything, and `info["notes"]` what the original lost.
    """
    try:
        pieces = [
            bytes(memoryview(each)) for each in ([packets] if isinstance(packets, bytes | bytearray) else packets)
        ]
    except TypeError:
        raise UsageError("decode takes a list of packets, each of them bytes") from None
    pictures = by_picture(packets_among(pieces, read_shared_key(key_file)))
    rendered = render(max(pictures, key=lambda each: len(each.payloads)), restore_by=math.inf if restore else None)
    rendered = rendered.without_original()
    rendered.image.info.update(
        complete=rendered.complete,
        lossless=rendered.lossless,
        notes=rendered.descriptor.notes,
        name=rendered.descriptor.name,
    )
    if rendered.samples is not None:
        rendered.image.info["array"] = rendered.samples
    return rendered.image


async def fetch(target: str, *, on_update: OnUpdate | None = None, **options: Any) -> Result:
    """Fetch "HOST[:PORT]/NAME". `options` are the flags of `stillwire get`, as keywords.

    `on_update(picture)` is called at each improvement. At the `deadline` the best picture so far
    is returned, with `complete` false.
    """
    endpoint, name = parse_target(target)
    async with Client(*Options.for_address(endpoint, **options)) as client:
        return await client.fetch(name, _observer(on_update))


def fetch_sync(target: str, *, on_update: OnUpdate | None = None, **options: Any) -> Result:
    """`fetch`, blocking. It works where an event loop already runs, as in Jupyter."""
    return run_in_thread(lambda: fetch(target, on_update=on_update, **options))


async def follow(
    target: str, *, on_update: OnUpdate | None = None, video: bool = False, **options: Any
) -> AsyncIterator[Result]:
    """Yield the newest picture of "HOST[:PORT]/FOLDER", or of a published name, each time it changes.

    With `video`, each is coded from those before it, and comes unasked. The name may then be a video file's.
    """
    endpoint, name = parse_target(target)
    async with (
        Client(*Options.for_address(endpoint, video=video, **options), follows=True) as client,
        aclosing(
            LiveVideo(client, name).frames() if client.options.video else client.follow(name, _observer(on_update))
        ) as results,
    ):
        async for result in results:
            if client.options.video and on_update and inspect.isawaitable(shown := on_update(result.image)):
                await shown
            yield result


async def put(
    source: Source,
    to: str,
    *,
    filename: str | None = None,
    bgr: bool = False,
    skip_existing: bool = False,
    **options: Any,
) -> None:
    """Push a picture, a folder or a camera's frames to the inbox at "HOST[:PORT]", until they are on its disk.

    `options` are the flags of `stillwire put`, as keywords. `filename` names a picture that is not in a file.
    One picture's failure does not stop the others, and is raised at the end.
    """
    if not isinstance(to, str):
        raise UsageError(f"'{to}' is not HOST[:PORT]")
    pushed: str | Path | Frame
    if isinstance(source, str | os.PathLike) and not filename:
        pushed = source if isinstance(source, str) else Path(source)
    else:
        pushed = Frame(filename or "picture", held_copy(source, bgr))
    upload = new_upload([pushed], parse_address(to), False, **options)

    def on_outcome(outcome: Outcome) -> None:
        if outcome.error and outcome.fate != Fate.WAITING:
            log.warning("%s: %s", outcome.name, outcome.error)
        for note in outcome.notes if outcome.fate != Fate.PREVIEW else ():
            log.info("%s: %s", outcome.name, note)

    upload.tally.on_outcome, upload.on_message = on_outcome, log.warning
    try:
        await upload.run(skip_existing)
    finally:
        missing = await upload.conclude()
    for error in filter(None, (outcome.error for outcome in missing)):
        raise error


def _observer(on_update: OnUpdate | None) -> Observer:
    return Observer(on_picture=(lambda rendered: on_update(rendered.image)) if on_update else None)


def _check_options(options: dict[str, Any]) -> None:
    for name in options.keys() & {"tcp_share", "alpha", "single_shot", "slow_link", "original"}:
        raise UsageError(f"encode has no option '{name}'")
