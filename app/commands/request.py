import argparse
import os
from contextlib import closing
from pathlib import Path

from stillwire.commands.terminal import COMPLETE, report, say, typed
from stillwire.common import units
from stillwire.common.errors import StillwireError, printable
from stillwire.common.region import parse_region
from stillwire.common.spec import Spec
from stillwire.receiver.inbox.request_book import RequestBook
from stillwire.receiver.inbox.roster import open_index
from stillwire.receiver.storage.output_folder import OWN_FOLDER


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("picture", type=Path, metavar="FILE", help="a saved picture: INBOX/CAMERA/PICTURE")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--size", type=typed(units.byte_count), metavar="50kB", help="bytes of the coded picture, in all")
    how.add_argument("--lossless", action="store_true", help="every pixel, exact")
    how.add_argument("--original", action="store_true", help="the very file, if the camera has --allow-originals")
    parser.add_argument(
        "--region", type=typed(parse_region), metavar="X,Y,W,H", help="this part, in the original's pixels or per cent"
    )


def run(args: argparse.Namespace) -> int:
    spec = Spec.from_keywords(size=args.size, lossless=args.lossless, original=args.original, region=args.region)
    path = Path(os.path.realpath(args.picture))
    if not (inbox := next((folder for folder in path.parents if os.path.isdir(folder / OWN_FOLDER)), None)):
        raise StillwireError(f"{args.picture} is not in an inbox")
    index = open_index(inbox)
    with closing(index.database):
        book = RequestBook(index)
        copy = book.copy_at(path)
        asked = book.add(copy, path.relative_to(inbox).as_posix(), spec)
    report(printable(f"{asked.name}: asked for {asked.wish}"))
    say(f"{copy.owner} hears of it when it next calls; 'stillwire cameras {inbox}' shows what became of it")
    return COMPLETE
