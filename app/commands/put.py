import argparse
from pathlib import Path

from stillwire.commands.coding_options import (
    add_backlog_options,
    add_metadata_option,
    add_original_option,
    add_picture_options,
    add_reference_option,
)
from stillwire.commands.inputs import backlog_sources
from stillwire.commands.outcome_report import OutcomeReport
from stillwire.commands.radio_options import add_radio_options
from stillwire.commands.terminal import (
    COMPLETE,
    FAILED,
    add_key_option,
    add_rate_option,
    add_timeout_option,
    live_line,
    say,
    typed,
    warn,
    with_advice,
)
from stillwire.common.errors import StillwireError
from stillwire.common.links.address import parse_address
from stillwire.common.spec import LOOKS
from stillwire.common.system import runtime
from stillwire.pushing import KEYWORDS, new_upload
from stillwire.sender.sources.outcomes import Fate, Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE|DIR")
    parser.add_argument(
        "--to", required=True, type=typed(parse_address), metavar="HOST[:PORT]", help="a sender that has an --inbox"
    )
    parser.add_argument("--name", metavar="CAMERA", help="its folder in the inbox (default: this host's name)")
    add_backlog_options(parser)
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object for each file, and each preview stored"
    )
    add_rate_option(parser)
    add_timeout_option(parser)
    add_metadata_option(parser)
    add_key_option(parser)
    add_picture_options(parser)
    add_original_option(parser)
    add_reference_option(parser)
    add_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    return runtime.run(_put(args))


async def _put(args: argparse.Namespace) -> int:
    stop, printer, has_failed = runtime.stop_event(), OutcomeReport(args.json, args.watch), False
    given = {name: getattr(args, name) for name in (*KEYWORDS, "name", "watch", "newest_first", "keep_metadata")}
    given["tune"] = args.tune or LOOKS
    upload = new_upload(backlog_sources(args.paths), args.to, True, **given)

    def on_outcome(outcome: Outcome) -> None:
        printer.add(outcome, in_words=not (has_failed and outcome.fate == Fate.WAITING))
        live_line(f"{printer.counts[Fate.STORED]} pictures stored, {upload.unfinished} to go")

    upload.tally.on_outcome, upload.on_message = on_outcome, say
    try:
        await runtime.until(stop, upload.run(args.skip_existing))
    except StillwireError as error:
        has_failed = True  # and its one line says why all the rest wait
        raise with_advice(error) from None
    finally:
        missing = await upload.conclude()
        printer.summarise()
        live_line("")
    if not upload.has_listed:
        warn("stopped before all the files had been looked at; the same command continues")
    elif waiting := sum(outcome.fate == Fate.WAITING for outcome in missing):
        warn(f"stopped with {waiting} pictures not yet stored; the same command continues them")
    return FAILED if missing or not upload.has_listed else COMPLETE
