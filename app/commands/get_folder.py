"""`get` of a folder or a pattern."""

import argparse
import asyncio
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from functools import partial

from stillwire.commands.fetch_report import report_failure, report_result
from stillwire.commands.outputs import Destination
from stillwire.commands.progress import linger, open_page
from stillwire.commands.terminal import COMPLETE, FAILED, GIVING_UP_ADVICE, PARTIAL, live_line, say, warn
from stillwire.commands.zooming import fetch_region
from stillwire.common.errors import NothingToShowError
from stillwire.common.links.address import Address
from stillwire.common.pictures.image_out import Saved
from stillwire.common.system.files import make_folder
from stillwire.common.system.runtime import until
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.mirror import Mirror, Mirrored
from stillwire.receiver.client.options import Options
from stillwire.receiver.display.gallery import Gallery
from stillwire.receiver.storage.output_folder import OutputFolder

_FOR_EVER = 1e9


async def mirror_folder(
    args: argparse.Namespace,
    address: Address,
    options: Options,
    target: str,
    destination: Destination,
    stop: asyncio.Event,
) -> int:
    """A deadline is for all of it."""
    make_folder(folder := destination.path)
    async with AsyncExitStack() as stack:
        gallery = await open_page(stack, Gallery(f"{address}/{target}")) if args.view else None
        client, cut = (
            await stack.enter_async_context(Client(address, replace(options, deadline=None), True)),
            asyncio.Event(),
        )
        mirror = Mirror(
            client, stack.enter_context(closing(OutputFolder(folder, saved_format=destination.format))), cut
        )
        seen, complete = set[Mirrored](), set[Mirrored]()

        def show(picture: Mirrored) -> None:
            status = (
                "complete"
                if picture.complete
                else "failed"
                if picture.error
                else "partial"
                if picture.path
                else "waiting"
            )
            if gallery:
                zoomer = partial(fetch_region, args, client, picture.entry.name, picture.path) if picture.path else None
                gallery.show(picture, picture.local_name, picture.path, status, None if options.spec.region else zoomer)
            seen.update([picture] if picture.path else [])
            complete.update([picture] if picture.complete else [])
            live_line(f"{len(mirror.pictures)} pictures: {len(seen)} can be seen, {len(complete)} complete")

        def on_finished(picture: Mirrored) -> None:
            show(picture)
            if picture.error:
                report_failure(args, picture.entry.name, picture.error, True)
            elif (result := picture.result) and (kept := picture.kept) and picture.path and not picture.was_there:
                outdone = result.complete and not picture.improved
                notes = ["a copy at least as good is there already, and was kept"] if outdone else kept.notes
                report_result(args, result, Saved(picture.path, notes, result.lossless and not notes))
                destination.finish(result.complete and not outdone, picture.path)

        mirror.on_saved, mirror.on_finished = show, on_finished
        cutting = asyncio.create_task(until(stop, asyncio.sleep(options.deadline or _FOR_EVER)))
        cutting.add_done_callback(lambda task: cut.set())
        stack.callback(cutting.cancel)
        await until(cut, mirror.plan(target))
        if cut.is_set():
            raise NothingToShowError("nothing to show yet: it stopped before the list of pictures had come")
        for picture in mirror.pictures:
            show(picture)
        await mirror.run()
        status = _conclude(mirror)
        if gallery:
            await linger(gallery, stop)
    return status


def _conclude(mirror: Mirror) -> int:
    pictures, left = mirror.pictures, [each for each in mirror.pictures if not each.complete and not each.error]
    unchanged, partial_count = (
        sum(each.was_there for each in pictures),
        sum(bool(each.path) for each in left),
    )
    live_line("")
    if unchanged or not pictures:
        say(f"{unchanged} of {len(pictures)} pictures were up to date")
    if left:
        counts = f"{partial_count} pictures are partial and {len(left) - partial_count} not begun"
        warn(
            f"{mirror.silence}; {counts}; {GIVING_UP_ADVICE}"
            if mirror.silence
            else f"{counts}; the same command continues them"
        )
    if any(each.error for each in pictures) or (left and not any(each.path for each in pictures)):
        return FAILED
    return PARTIAL if left else COMPLETE
