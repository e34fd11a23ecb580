"""The command line. Next to nothing is imported until Ctrl-C is in hand, and then only the command that is run."""

import gc
import os
import signal
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from stillwire.commands.terminal import Parser

COMMANDS = {
    "demo": "watch a picture cross a simulated bad link",
    "serve": "serve the pictures in a folder, or take pushed ones",
    "ls": "list a sender's pictures",
    "get": "fetch pictures, a folder or video from a sender",
    "put": "push pictures to a sender's inbox",
    "cameras": "list the cameras of an inbox, and how they are",
    "request": "ask a camera for more of one picture",
    "send": "push pictures over a one-way link",
    "listen": "receive a one-way link's pictures into a folder",
    "encode": "code pictures into a packet file",
    "decode": "rebuild pictures from packet files, logs or a port",
    "probe": "measure a route's loss through an echo service",
    "echo": "run an echo service for probe",
    "simulate": "compare schemes under the same losses",
    "keygen": "make a key file",
    "completion": "print a script that completes these commands in a shell",
}


def build_parser(*configured: str | None) -> "Parser":
    import importlib

    from stillwire import __version__
    from stillwire.commands.terminal import Parser

    parser = Parser(
        prog="stillwire",
        description="Get a picture across a bad link.",
        epilog="Exit status: 0 complete, 1 failed, 2 wrong usage, 3 a partial picture was saved.",
    )
    parser.add_argument("--version", action="version", version=f"stillwire {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name in configured:
            module = importlib.import_module(f"stillwire.commands.{name}")
            module.configure(subparser)
            subparser.add_argument(
                "-q", "--quiet", action="store_true", help="print results and errors, but no progress or notes"
            )
            subparser.add_argument(
                "--config", metavar="FILE", help="take flags from this TOML file; those given here win"
            )
            subparser.set_defaults(run=module.run)
    return parser


def _end_at_once(*_: object) -> None:
    """Raised inside an import, KeyboardInterrupt can come out as any other error, or be printed and ignored."""
    os.write(2, b"stillwire: interrupted\n")
    os._exit(1)


def main(arguments: list[str] | None = None) -> int:
    usual = signal.getsignal(signal.SIGINT)
    guarded = arguments is None and usual is signal.default_int_handler
    if guarded:
        signal.signal(signal.SIGINT, _end_at_once)
        gc.disable()  # modules are no garbage: searching them, now and at exit, is a seventh of a short command's time

    def on_loaded() -> None:
        if guarded:
            signal.signal(signal.SIGINT, usual)
            gc.freeze()
            gc.enable()

    from stillwire.commands.running import run_command

    try:
        return run_command(build_parser, sys.argv[1:] if arguments is None else arguments, on_loaded)
    finally:
        if guarded:
            gc.enable()
