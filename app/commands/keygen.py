import argparse
from pathlib import Path

from stillwire.commands.terminal import COMPLETE, report
from stillwire.common.wire.key_file import create_key_file


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FILE", help="must not exist yet")


def run(args: argparse.Namespace) -> int:
    create_key_file(args.output)
    report(str(args.output))
    return COMPLETE
