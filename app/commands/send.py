import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from stillwire.commands.coding_options import add_coding_options, add_metadata_option, coding_keywords
from stillwire.commands.terminal import COMPLETE, FAILED, add_key_option, report, say, typed
from stillwire.common import units
from stillwire.common.errors import UsageError, printable
from stillwire.common.links.address import parse_endpoint
from stillwire.common.pictures.image_in import Policy
from stillwire.common.protection.traces import one_shot_spec
from stillwire.common.system import runtime
from stillwire.common.wire.keys import read_key
from stillwire.sender.broadcast import Broadcast
from stillwire.sender.transmitter import Transmitter


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="IMAGE|DIR")
    parser.add_argument(
        "--to", required=True, type=typed(parse_endpoint), metavar="HOST:PORT", help="unicast or multicast"
    )
    parser.add_argument(
        "--rate", required=True, type=typed(units.bit_rate), metavar="100kbit", help="IP headers included"
    )
    parser.add_argument("--watch", action="store_true", help="go on sending each new file in the folders")
    parser.add_argument("--repeat", action="store_true", help="go on sending fresh repair packets")
    parser.add_argument("--duration", type=typed(units.seconds), metavar="S", help="stop after this long")
    parser.add_argument("--interface", metavar="NAME|ADDRESS", help="the interface to send by")
    parser.add_argument("--ttl", type=typed(units.whole), metavar="N", help="hops (default 1 for multicast)")
    parser.add_argument("--packets", type=typed(units.whole), metavar="N", help="packets for each picture")
    add_metadata_option(parser)
    add_key_option(parser)
    add_coding_options(parser)


def run(args: argparse.Namespace) -> int:
    spec = one_shot_spec(packets=args.packets, slow_link=True, **coding_keywords(args))
    if args.ttl is not None and args.ttl > 255:
        raise UsageError("--ttl must be 255 or less")

    async def send(transmitter: Transmitter) -> int:
        stop, fitted = runtime.stop_event(), spec
        if (largest := transmitter.largest_datagram) and largest < spec.packet_size:
            say(f"the route carries datagrams of at most {largest} bytes in one piece; using that size")
            fitted = replace(spec, packet_size=largest)
        broadcast = Broadcast(
            args.paths, transmitter, fitted, Policy(keep_metadata=args.keep_metadata), args.watch, args.repeat
        )
        broadcast.on_sent = lambda name, packets: report(f"{printable(name)}: {packets} packets")
        broadcast.on_message = say
        await runtime.until(stop, broadcast.run(), args.duration)
        return FAILED if broadcast.failures else COMPLETE

    with closing(Transmitter(args.to, args.rate, read_key(args.key_file), args.interface, args.ttl)) as transmitter:
        return runtime.run(send(transmitter))
