import argparse
import asyncio
from contextlib import AsyncExitStack
from dataclasses import asdict
from typing import NamedTuple

from stillwire.commands.coding_options import add_coding_options, add_restore_option, coding_keywords
from stillwire.commands.outputs import Destination, recorder
from stillwire.commands.progress import Progress, open_viewer
from stillwire.commands.radio_options import add_radio_options, radio_keywords
from stillwire.commands.terminal import (
    COMPLETE,
    FAILED,
    PARTIAL,
    USAGE,
    add_key_option,
    add_rate_option,
    add_timeout_option,
    report,
    report_json,
    say,
    typed,
    worst,
)
from stillwire.common import units
from stillwire.common.errors import StillwireError, UsageError
from stillwire.common.links.address import Address, parse_target
from stillwire.common.pictures import image_out
from stillwire.common.system import runtime
from stillwire.common.system.memory import share_one_heap
from stillwire.receiver.client import Client
from stillwire.receiver.options import MODES, Options
from stillwire.receiver.result import Result


class _Target(NamedTuple):
    address: Address
    options: Options
    name: str


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("targets", nargs="+", type=typed(parse_target), metavar="HOST[:PORT]/NAME")
    parser.add_argument(
        "-o", "--output", metavar="FILE|DIR", help="a file in its extension's format, or a folder (default .)"
    )
    parser.add_argument(
        "--deadline",
        type=typed(units.seconds),
        metavar="S",
        help="save the best picture so far after this long",
    )
    add_timeout_option(parser)
    parser.add_argument("--follow", action="store_true", help="keep fetching the newest picture of a folder")
    parser.add_argument("--view", action="store_true", help="watch in a browser")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each picture")
    parser.add_argument("--record", metavar="FILE", help="append the packets to a packet file")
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
        "key_file",
        "rate",
        "fresh",
    )
    given = {name: getattr(args, name) for name in names} | coding_keywords(args) | radio_keywords(args)
    targets = [_Target(*Options.for_address(address, **given), name) for address, name in args.targets]
    if args.follow and len(args.targets) > 1:
        raise UsageError("--follow takes one folder")
    if args.record and targets[0].options.transport.mode not in (None, "udp"):
        raise UsageError("--record keeps UDP packets, so it does not go with TCP or hybrid mode")
    destination = Destination(args.output, several=len(args.targets) > 1)
    with recorder(args.record) as record:
        if record:
            targets = [target._replace(options=target.options.recorded_by(record)) for target in targets]
        return runtime.run(_get(args, targets, destination))


async def _get(args: argparse.Namespace, targets: list[_Target], destination: Destination) -> int:
    stop = runtime.stop_event()
    async with AsyncExitStack() as stack:
        viewer = await open_viewer(stack) if args.view else None
        progress = await stack.enter_async_context(Progress(viewer, stop))
        if args.follow:
            return await _follow(args, targets[0], destination, progress)
        statuses = []
        for target in targets:
            statuses.append(FAILED if stop.is_set() else await _fetch(args, target, destination, progress))
        if viewer and {COMPLETE, PARTIAL} & set(statuses):
            await viewer.linger(stop)
    return worst(statuses)


async def _fetch(args: argparse.Namespace, target: _Target, destination: Destination, progress: Progress) -> int:
    endpoint, options, name = target
    try:
        async with Client(endpoint, options, on_disk=True) as client:
            result = await client.fetch(name, progress.observer)
        progress.finish(result.notes)
        _report(args, result, await asyncio.to_thread(destination.save, result._rendered, name))
    except StillwireError as error:
        progress.finish([str(error)])
        say(f"{name}: {error}" if len(args.targets) > 1 else str(error))
        if args.json:
            report_json({"name": name, "complete": False, "error": str(error)})
        return USAGE if isinstance(error, UsageError) else FAILED
    return COMPLETE if result.complete else PARTIAL


async def _follow(args: argparse.Namespace, target: _Target, destination: Destination, progress: Progress) -> int:
    """With no -o, one file in the current folder always holds the newest picture."""
    endpoint, options, folder = target
    async with Client(endpoint, options, on_disk=True) as client:
        newest = None
        async for result in client.follow(folder, progress.observer):
            progress.finish(result.notes)
            if newest:
                saved = await asyncio.to_thread(image_out.save, result._rendered, newest)
            else:
                saved = await asyncio.to_thread(
                    destination.save, result._rendered, result.name if args.output else "newest"
                )
                newest = None if args.output else saved.path
            _report(args, result, saved)
    return COMPLETE


def _report(args: argparse.Namespace, result: Result, saved: image_out.Saved) -> None:
    for note in (*result.notes, *saved.notes):
        if note not in result._logged:
            say(f"{result.name}: {note}")
    if args.lossless and result.complete and not saved.lossless:
        say(f"{result.name}: so {saved.path} is not an exact copy of the original")
    if not args.json:
        report(str(saved.path))
        return
    report_json(
        {
            "name": result.name,
            "path": str(saved.path),
            "complete": result.complete,
            "lossless": saved.lossless,
            "width": result.image.width,
            "height": result.image.height,
            **{
                key: round(value, 4) if isinstance(value, float) else value
                for key, value in asdict(result.stats).items()
            },
            "notes": [*result.notes, *saved.notes],
        }
    )
