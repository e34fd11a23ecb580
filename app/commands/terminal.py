"""What all commands share: exit statuses, messages, and typed arguments."""

import argparse
import errno
import json
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from stillwire.common import units
from stillwire.common.errors import GaveUp, StillwireError, UsageError, printable
from stillwire.common.system.process import clear_line

T = TypeVar("T")

GIVING_UP_ADVICE = "the same command continues, and a longer --timeout waits longer"
COMPLETE, FAILED, USAGE, PARTIAL = range(4)
JSON_VERSION = 1


class Verbosity:
    quiet = False


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous with a later flag.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"(\w+://)\S+", r"\1...", message) if "unrecognized" in message else message  # passwords
        raise UsageError(f"{message} (see '{self.prog} --help')")


def typed(read: Callable[[str], T]) -> Callable[[str], T]:
    """Lets a reader's own message through, where argparse would say only "invalid value"."""

    def convert(text: str) -> T:
        try:
            return read(text)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def say(message: str) -> None:
    """News, which -q hides."""
    if not Verbosity.quiet:
        warn(message)


def warn(message: str) -> None:
    with _unless_unwritable():
        live_line("")
        print(f"stillwire: {printable(message)}", file=sys.stderr, flush=True)


def shows_progress() -> bool:
    return sys.stderr.isatty() and not Verbosity.quiet


def live_bar(done: float, total: float, seconds: float, words: str) -> None:
    if shows_progress():
        from tqdm import tqdm  # only a terminal pays for loading it

        form = "{percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left  "
        live_line(tqdm.format_meter(min(done, total), total, seconds, ascii=True, bar_format=form) + words)


def live_line(text: str) -> None:
    """Shown only on a terminal, in place of the last."""
    if shows_progress():
        columns = shutil.get_terminal_size().columns
        sys.stderr.write(clear_line(columns) + printable(text)[: columns - 1])
        sys.stderr.flush()


def report(text: str) -> None:
    with _unless_unwritable():
        live_line("")
        print("\n".join(map(printable, text.split("\n"))), flush=True)


@contextmanager
def _unless_unwritable() -> Iterator[None]:
    """A terminal that has gone, or a log whose disk is full, must not stop the pictures."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise


def report_json(fields: dict[str, Any]) -> None:
    report(json.dumps({"version": JSON_VERSION, **fields}))


def worst(statuses: list[int]) -> int:
    return next((status for status in (FAILED, USAGE, PARTIAL) if status in statuses), COMPLETE)


def add_key_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key-file", metavar="F", help="a key from 'stillwire keygen', the same at both ends")


def add_timeout_option(parser: argparse.ArgumentParser) -> None:
    text = "give up after this much silence (default 15s, and more at first or on a slow link)"
    parser.add_argument("--timeout", type=typed(units.seconds), metavar="S", help=text)


def with_advice(error: StillwireError) -> StillwireError:
    return GaveUp(f"{error}; {GIVING_UP_ADVICE}") if isinstance(error, GaveUp) else error


def add_rate_option(parser: Any) -> None:
    text = "the link's rate in bits a second, which is never exceeded"
    parser.add_argument("--rate", type=typed(units.bit_rate), metavar="9600", help=text)
