import argparse
from pathlib import Path

from stillwire.commands.coding_options import (
    add_backlog_options,
    add_metadata_option,
    add_original_option,
    add_picture_options,
)
from stillwire.commands.inputs import backlog_sources
from stillwire.commands.radio_options import add_radio_options
from stillwire.commands.terminal import (
    COMPLETE,
    FAILED,
    add_key_option,
    add_rate_option,
    add_timeout_option,
    report,
    report_json,
    say,
    typed,
    warn,
)
from stillwire.common.errors import StillwireError, printable
from stillwire.common.links.address import parse_address
from stillwire.common.system import runtime
from stillwire.pushing import KEYWORDS, new_upload
from stillwire.sender.push.upload import Pushed


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE|DIR")
    parser.add_argument(
        "--to", required=True, type=typed(parse_address), metavar="HOST[:PORT]", help="a sender that has an --inbox"
    )
    parser.add_argument("--name", metavar="CAMERA", help="its folder in the inbox (default: this host's name)")
    add_backlog_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object for each preview and picture stored")
    add_rate_option(parser)
    add_timeout_option(parser)
    add_metadata_option(parser)
    add_key_option(parser)
    add_picture_options(parser)
    add_original_option(parser)
    add_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    return runtime.run(_put(args))


async def _put(args: argparse.Namespace) -> int:
    stop, failures = runtime.stop_event(), 0

    def on_pushed(pushed: Pushed) -> None:
        for note in pushed.notes if pushed.complete else ():
            say(f"{pushed.name}: {note}")
        if args.json:
            report_json(pushed._asdict())
        else:
            report(f"{printable(pushed.name)}: {'stored' if pushed.complete else 'preview stored'}")

    def on_failure(name: str, error: StillwireError) -> None:
        nonlocal failures
        failures += 1
        warn(f"{name}: {error}" if name not in str(error) else str(error))
        if args.json:
            report_json({"name": name, "complete": False, "error": str(error)})

    given = {name: getattr(args, name) for name in KEYWORDS}
    upload = new_upload(
        backlog_sources(args.paths), args.to, args.name, args.watch, args.newest_first, args.keep_metadata, **given
    )
    upload.on_pushed, upload.on_failure, upload.on_message = on_pushed, on_failure, say
    await runtime.until(stop, upload.run(args.skip_existing))
    if upload.unfinished:
        warn(f"stopped with {upload.unfinished} pictures not yet stored; the same command continues them")
    return FAILED if failures or upload.unfinished else COMPLETE
