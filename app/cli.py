"""The command line. Only the command that is run is imported."""

import importlib
import logging
import os
import sys

from stillwire import __version__
from stillwire.commands.terminal import FAILED, USAGE, Parser, Verbosity, say, warn
from stillwire.common.errors import StillwireError, UsageError

COMMANDS = {
    "demo": "watch a picture cross a simulated bad link",
    "serve": "serve the pictures in a folder",
    "ls": "list a sender's pictures",
    "get": "fetch pictures from a sender",
    "put": "push pictures to a sender's inbox",
    "send": "push pictures over a one-way link",
    "listen": "receive pushed pictures into a folder",
    "encode": "code a picture into a packet file",
    "decode": "rebuild pictures from packet files",
    "probe": "measure a route's loss through an echo service",
    "echo": "run an echo service for probe",
    "simulate": "compare schemes under the same losses",
    "keygen": "make a key file",
}


def build_parser(command: str | None) -> Parser:
    parser = Parser(
        prog="stillwire",
        description="Get a picture across a bad link.",
        epilog="Exit status: 0 complete, 1 failed, 2 wrong usage, 3 a partial picture was saved.",
    )
    parser.add_argument("--version", action="version", version=f"stillwire {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name == command:
            module = importlib.import_module(f"stillwire.commands.{name}")
            module.configure(subparser)
            subparser.add_argument("-q", "--quiet", action="store_true", help="print no progress or notes, only errors")
            subparser.set_defaults(run=module.run)
    return parser


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    logging.getLogger("stillwire.receiver").handlers = [_Messages(logging.WARNING)]
    if hasattr(sys.stdout, "reconfigure"):  # a name that the locale cannot spell must not be fatal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        parser = build_parser(arguments[0] if arguments else None)
        if not arguments:
            parser.print_help(sys.stderr)
            return USAGE
        args = parser.parse_args(arguments)
        Verbosity.quiet = args.quiet
        status: int = args.run(args)
        sys.stdout.flush()
    except StillwireError as error:
        warn(str(error))
        return USAGE if isinstance(error, UsageError) else FAILED
    except KeyboardInterrupt:
        warn("interrupted")
        return FAILED
    except BrokenPipeError:  # as with `| head`; without this Python complains again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (OSError, MemoryError) as error:
        warn(str(error) or "out of memory")
        return FAILED
    return status
