import argparse

from stillwire.commands.terminal import COMPLETE, say, typed
from stillwire.common import units
from stillwire.common.errors import UsageError
from stillwire.common.links.address import Endpoint, parse_endpoint
from stillwire.common.system import runtime
from stillwire.echo_probe.server import DEFAULT_RATE, EchoServer

_DEFAULT = Endpoint("127.0.0.1", 7007)  # port 7 would need root


def configure(parser: argparse.ArgumentParser) -> None:
    address = typed(lambda text: parse_endpoint(text, _DEFAULT.port, listening=True))
    parser.add_argument(
        "--listen",
        type=address,
        default=_DEFAULT,
        metavar="HOST:PORT",
        help=f"for UDP and TCP (default {_DEFAULT})",
    )
    parser.add_argument(
        "--rate",
        type=typed(units.whole),
        default=DEFAULT_RATE,
        metavar="N",
        help=f"packets a second for each source (default {DEFAULT_RATE})",
    )


def run(args: argparse.Namespace) -> int:
    if not args.rate:
        raise UsageError("--rate must be 1 or more")

    async def serve() -> None:
        stop = runtime.stop_event()
        async with EchoServer(args.listen, args.rate) as server:
            say(f"echoing on {server.endpoint} (UDP and TCP)")
            await stop.wait()
        say(f"echoed {server.echoed} datagrams and dropped {server.dropped}")

    runtime.run(serve())
    return COMPLETE
