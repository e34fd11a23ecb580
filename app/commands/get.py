import argparse
import asyncio
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stillwire.commands.coding_options import (
    add_coding_options,
    add_original_option,
    add_reference_option,
    add_restore_option,
    coding_keywords,
)
from stillwire.commands.fetch_report import report_failure, report_result
from stillwire.commands.get_folder import mirror_folder
from stillwire.commands.get_video import get_video
from stillwire.commands.inputs import STANDARD
from stillwire.commands.outputs import Destination, recorder
from stillwire.commands.progress import Progress, linger, open_page
from stillwire.commands.radio_options import add_radio_options, radio_keywords
from stillwire.commands.saving_options import add_saving_options, hook_of
from stillwire.commands.terminal import (
    COMPLETE,
    FAILED,
    PARTIAL,
    add_key_option,
    add_rate_option,
    add_timeout_option,
    typed,
    worst,
)
from stillwire.commands.zooming import fetch_region
from stillwire.common import units
from stillwire.common.errors import (
    ImageError,
    NotFoundError,
    NothingToShowError,
    StillwireError,
    UsageError,
    one_picture,
)
from stillwire.common.links.address import Address, parse_target
from stillwire.common.spec import LOOKS, PSNR
from stillwire.common.system import runtime
from stillwire.common.system.memory import share_one_heap
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.mirror import is_pattern
from stillwire.receiver.client.options import MODES, Options
from stillwire.receiver.display.renderer import OnPicture
from stillwire.receiver.display.viewer import Viewer
from stillwire.receiver.display.zooms import Zoomer


class _Target(NamedTuple):
    address: Address
    options: Options
    name: str
    is_folder: bool


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="+",
        type=typed(_parse_target),
        metavar="HOST[:PORT]/NAME",
        help="a picture, a FOLDER/ or a pattern such as 'FOLDER/*.jpg'",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE|DIR",
        help="a file in its extension's format, a folder (default .), or - for PNG on standard output",
    )
    parser.add_argument(
        "--deadline",
        type=typed(units.seconds),
        metavar="S",
        help="after this long, save the best picture so far and end",
    )
    add_timeout_option(parser)
    parser.add_argument("--follow", action="store_true", help="keep fetching the newest picture of a folder")
    parser.add_argument("--video", action="store_true", help="follow as live video; -o FILE.webm or .mkv records it")
    parser.add_argument("--view", action="store_true", help="watch in a browser")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each picture")
    parser.add_argument("--record", metavar="FILE", help="append the packets to a packet file")
    add_saving_options(parser)
    add_original_option(parser)
    add_reference_option(parser)
    add_restore_option(parser)
    add_key_option(parser)
    add_coding_options(parser)
    group = parser.add_argument_group("transport")
    group.add_argument("--mode", choices=MODES, help="default: udp, and tcp if UDP is blocked")
    add_rate_option(group)
    group.add_argument("--fresh", action="store_true", help="ignore what is remembered of the route and the picture")
    group.add_argument(
        "--tcp-share",
        type=typed(units.fraction),
        metavar="X",
        help="hybrid: the share sent over TCP (default 50%%)",
    )
    group.add_argument(
        "--alpha",
        type=typed(units.number),
        metavar="A",
        help="hybrid: redundancy of the UDP part (default 1.2)",
    )
    group.add_argument("--no-repair", action="store_true", help="a single shot: ask for nothing again")
    add_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    share_one_heap()
    names = (
        "mode",
        "tcp_share",
        "alpha",
        "no_repair",
        "deadline",
        "timeout",
        "no_restore",
        "no_reference",
        "key_file",
        "rate",
        "fresh",
        "original",
    )
    given = {name: getattr(args, name) for name in names} | coding_keywords(args) | radio_keywords(args)
    given["tune"] = args.tune or _usual_tune(args)
    targets = [
        _Target(*Options.for_address(address, video=args.video, **given), *rest) for address, *rest in args.targets
    ]
    if targets[0].options.video:
        if len(targets) > 1 or args.record:
            raise UsageError("--video takes one source, and records with -o FILE.webm, not --record")
        if args.format or args.exec:
            raise UsageError("--format and --exec are for pictures, not --video")
        return runtime.run(get_video(args, *targets[0][:3]))
    if args.follow and args.original:
        raise UsageError("to keep originals, run 'get FOLDER/ --original' from time to time, and not --follow")
    if args.follow and len(targets) > 1:
        raise UsageError("--follow takes one folder")
    if args.record and targets[0].options.transport.mode not in (None, "udp"):
        raise UsageError("--record keeps UDP packets, so it does not go with TCP or hybrid mode")
    several = len(targets) > 1 or (not args.follow and _may_be_several(targets[0], args.output))
    destination = Destination(args.output, several, args.original, args.format)
    if destination.is_standard and args.json:
        raise UsageError("the picture and --json cannot share standard output")
    if destination.is_standard and args.exec:
        raise UsageError("--exec needs a file, not standard output")
    with recorder(args.record) as record:
        if record:
            targets = [target._replace(options=target.options.recorded_by(record)) for target in targets]
        return runtime.run(_get(args, targets, destination))


def _parse_target(text: str) -> tuple[Address, str, bool]:
    return *parse_target(text), text.endswith("/")


def _usual_tune(args: argparse.Namespace) -> str:
    """A recording or a JPEG 2000 file holds the stream itself, for programs that may know nothing of weights."""
    keeps_stream = args.record or (args.output or "").lower().endswith((".jp2", ".j2k"))
    return PSNR if keeps_stream or args.video else LOOKS


def _may_be_several(target: _Target, output: str | None) -> bool:
    return target.is_folder or (is_pattern(target.name) and not Path(output or "").suffix)


async def _get(args: argparse.Namespace, targets: list[_Target], destination: Destination) -> int:
    stop = runtime.stop_event()
    async with AsyncExitStack() as stack:
        destination.hook = await stack.enter_async_context(hook_of(args, stop))
        has_viewer = args.view and (args.follow or not all(_may_be_several(each, args.output) for each in targets))
        viewer = await open_page(stack, Viewer()) if has_viewer else None
        progress = await stack.enter_async_context(Progress(viewer, stop))
        if args.follow:
            return await _follow(args, targets[0], destination, progress)
        statuses = [FAILED if stop.is_set() else await _get_one(args, each, destination, progress) for each in targets]
        if viewer and {COMPLETE, PARTIAL} & set(statuses):
            await linger(viewer, stop)
    return worst(statuses)


async def _get_one(args: argparse.Namespace, target: _Target, destination: Destination, progress: Progress) -> int:
    """A name that looks like a pattern may be a picture's own."""
    address, options, name, is_folder = target
    try:
        if not is_folder:
            with suppress(*[NotFoundError] * (is_pattern(name) and destination.is_folder)):
                return await _fetch(args, target, destination, progress)
            progress.finish()
        return await mirror_folder(args, address, options, name, destination, progress.observer.stop)
    except StillwireError as error:
        progress.finish([str(error)])
        return report_failure(args, name, error, len(args.targets) > 1)


async def _fetch(args: argparse.Namespace, target: _Target, destination: Destination, progress: Progress) -> int:
    async with Client(target.address, target.options, on_disk=True) as client:
        result = await client.fetch(target.name, progress.observer)
    saved = await asyncio.to_thread(destination.save, result._rendered, target.name)
    progress.finish(result.notes, _zoomer(args, target, target.name, saved.path))
    report_result(args, result, saved)
    destination.finish(result.complete, saved.path)
    return COMPLETE if result.complete else PARTIAL


async def _follow(args: argparse.Namespace, target: _Target, destination: Destination, progress: Progress) -> int:
    """With no -o, one file in the current folder always holds the newest picture."""
    newest, count = None, 0
    if target.options.deadline:
        asyncio.get_running_loop().call_later(target.options.deadline, progress.observer.stop.set)
    async with Client(target.address, target.options, on_disk=True, follows=True) as client:
        async for result in client.follow(target.name, progress.observer):
            try:
                with one_picture(BrokenPipeError):
                    if newest:
                        saved = await asyncio.to_thread(destination.save_at, result._rendered, newest)
                    else:
                        name = result.name if args.output else "newest"
                        saved = await asyncio.to_thread(destination.save, result._rendered, name)
                        newest = None if args.output else saved.path
            except ImageError as error:
                progress.finish([str(error)])
                report_failure(args, result.name, error, True)
                continue
            progress.finish(result.notes, _zoomer(args, target, result.name, saved.path))
            report_result(args, result, saved)
            destination.finish(result.complete, saved.path)
            count += 1
    if target.options.deadline and not count:
        raise NothingToShowError(f"no picture came from {target.address}")
    return COMPLETE


def _zoomer(args: argparse.Namespace, target: _Target, name: str, beside: Path) -> Zoomer | None:
    async def zoom(region: str, on_picture: OnPicture) -> None:
        async with Client(target.address, replace(target.options, deadline=None), on_disk=True) as client:
            await fetch_region(args, client, name, beside, region, on_picture)

    return None if args.region or args.output == STANDARD else zoom
