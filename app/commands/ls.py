import argparse
import time

from stillwire.commands.radio_options import add_radio_options, radio_keywords
from stillwire.commands.terminal import (
    COMPLETE,
    add_key_option,
    add_rate_option,
    add_timeout_option,
    report_json,
    typed,
)
from stillwire.common import units
from stillwire.common.errors import printable
from stillwire.common.links.address import parse_target
from stillwire.common.system import runtime
from stillwire.common.wire.listing import Entry
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.options import Options

_LATEST_TIME = 32_000_000_000  # that every system can show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", type=typed(parse_target), metavar="HOST[:PORT][/FOLDER]")
    parser.add_argument("-l", "--long", action="store_true", help="with each file's bytes and local time")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each picture")
    parser.add_argument("--mode", choices=("udp", "tcp"), help="default: udp, and tcp if UDP is blocked")
    parser.add_argument(
        "--packet-size", type=typed(units.byte_count), metavar="N", help="largest datagram (default 1200)"
    )
    add_timeout_option(parser)
    add_rate_option(parser)
    add_key_option(parser)
    add_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    endpoint, folder = args.target
    given = {name: getattr(args, name) for name in ("mode", "packet_size", "timeout", "key_file", "rate")}
    endpoint, options = Options.for_address(endpoint, **given, **radio_keywords(args))

    async def listing() -> list[Entry]:
        async with Client(endpoint, options, on_disk=True) as client:
            return await client.list(folder)

    entries = runtime.run(listing())
    width = len(str(max((entry.size_bytes for entry in entries), default=0)))
    for entry in entries:
        if args.json:
            report_json({"name": entry.name, "size_bytes": entry.size_bytes, "modified": entry.modified})
        elif args.long:
            modified = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(min(entry.modified, _LATEST_TIME)))
            print(f"{entry.size_bytes:{width}}  {modified}  {printable(entry.name)}")
        else:
            print(printable(entry.name))
    return COMPLETE
