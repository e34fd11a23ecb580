"""The flags that say what becomes of a received picture, shared by get and listen."""

import argparse
import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from stillwire.commands.terminal import typed, warn
from stillwire.common.pictures.image_out import parse_format
from stillwire.common.system import runtime
from stillwire.common.system.hook import Hook, parse_command


def add_saving_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", type=typed(parse_format), metavar="png|jpeg|avif|webp", help="default png")
    parser.add_argument(
        "--exec", type=typed(parse_command), metavar="COMMAND", help="run this with the path of each finished picture"
    )


@asynccontextmanager
async def hook_of(args: argparse.Namespace, stop: asyncio.Event) -> AsyncIterator[Hook]:
    """At the end it is waited for, until a further Ctrl-C."""
    with closing(Hook(args.exec, warn)) as hook:
        try:
            yield hook
        finally:
            if args.exec:
                await runtime.until(runtime.stop_event() if stop.is_set() else stop, hook.finish())
