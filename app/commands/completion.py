import argparse

import shtab

from stillwire.cli import COMMANDS, build_parser
from stillwire.commands.terminal import COMPLETE

_PATHS = {"F", "FILE", "DIR", "IMAGE"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=shtab.SUPPORTED_SHELLS)
    parser.epilog = 'For bash, put this in ~/.bashrc: eval "$(stillwire completion bash)"'


def run(args: argparse.Namespace) -> int:
    parser = build_parser(*COMMANDS)
    commands = next(action for action in parser._actions if isinstance(action.choices, dict))
    for command in dict(commands.choices or ()).values():
        for action in command._actions:
            if _PATHS & set(str(action.metavar).split("|")):
                action.complete = shtab.FILE
    print(shtab.complete(parser, args.shell))
    return COMPLETE
