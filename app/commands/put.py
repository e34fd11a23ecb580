import argparse
import asyncio
import time

from stillwire.commands.coding_options import (
    add_backlog_options,
    add_metadata_option,
    add_original_option,
    add_picture_options,
    add_reference_option,
)
from stillwire.commands.inputs import pushed_source
from stillwire.commands.outcome_report import OutcomeReport
from stillwire.commands.radio_options import add_radio_options
from stillwire.commands.terminal import (
    COMPLETE,
    FAILED,
    PARTIAL,
    add_key_option,
    add_rate_option,
    add_timeout_option,
    live_bar,
    live_line,
    say,
    shows_progress,
    typed,
    warn,
    with_advice,
)
from stillwire.common import units
from stillwire.common.errors import StillwireError
from stillwire.common.links.address import parse_address
from stillwire.common.spec import LOOKS
from stillwire.common.system import runtime
from stillwire.common.video.cameras import parse_camera_size
from stillwire.pushing import CAMERA_KEYWORDS, KEYWORDS, Pushed, new_upload
from stillwire.sender.push.allowance import parse_budget
from stillwire.sender.push.upload import Upload
from stillwire.sender.sources.outcomes import Fate, Outcome

_REDRAW_SECONDS, _PREVIEW_SHARE = 0.2, 0.15


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="FILE|DIR|SOURCE",
        help="a file, a folder, a device, rtsp://..., http(s)://..., or - for standard input",
    )
    parser.add_argument(
        "--to", required=True, type=typed(parse_address), metavar="HOST[:PORT]", help="a sender that has an --inbox"
    )
    parser.add_argument(
        "--name", metavar="CAMERA", help="its folder in the inbox (default: its key's name, or this host's)"
    )
    add_backlog_options(parser)
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object for each file, and each preview stored"
    )
    add_rate_option(parser)
    add_timeout_option(parser)
    add_metadata_option(parser)
    add_key_option(parser)
    _add_camera_options(parser.add_argument_group("unattended cameras"))
    add_picture_options(parser)
    add_original_option(parser)
    add_reference_option(parser)
    add_radio_options(parser)


def _add_camera_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--budget",
        type=typed(parse_budget),
        metavar="50MB/month",
        help="the most bytes both ways in a day, week or month",
    )
    add("--every", type=typed(units.interval), metavar="10m", help="take a frame of a live source so often")
    add("--camera-size", type=typed(parse_camera_size), metavar="1280x720", help="of a camera device")
    add("--include", action="append", metavar="GLOB", help="send only files that match one of these")
    add("--exclude", action="append", metavar="GLOB", help="leave out files and folders that match")
    add("--delete-delivered", action="store_true", help="delete each file once the inbox has it")
    add("--keep-free", type=typed(units.byte_count), metavar="1GB", help="delete the oldest delivered files for this")
    add("--allow-originals", action="store_true", help="let the base request the very files, with all their metadata")


def run(args: argparse.Namespace) -> int:
    return runtime.run(_put(args, [*map(pushed_source, args.sources)]))


async def _put(args: argparse.Namespace, sources: list[Pushed]) -> int:
    stop, has_failed = runtime.stop_event(), False
    given = {name: getattr(args, name) for name in (*KEYWORDS, *CAMERA_KEYWORDS)} | {"tune": args.tune or LOOKS}
    upload = new_upload(sources, args.to, True, **given)
    printer = OutcomeReport(args.json, upload.runs_on)

    def on_outcome(outcome: Outcome) -> None:
        printer.add(outcome, in_words=not ((has_failed or upload.is_held_back) and outcome.fate == Fate.WAITING))

    upload.tally.on_outcome, upload.on_message = on_outcome, say
    drawing = asyncio.create_task(_draw(upload, printer)) if shows_progress() else None
    try:
        await runtime.until(stop, upload.run(args.skip_existing))
    except StillwireError as error:
        has_failed = True  # and its one line says why all the rest wait
        raise with_advice(error) from None
    finally:
        await runtime.cancel(drawing)
        missing = await upload.conclude()
        printer.summarise()
        live_line("")
    waiting = sum(outcome.fate == Fate.WAITING for outcome in missing)
    if not upload.has_listed:
        warn("stopped before all the files had been looked at; the same command continues")
    elif upload.is_held_back and waiting:
        unseen = upload.unfinished - upload.previewed
        warn(f"the budget holds back {waiting} pictures, {unseen} of them without a preview; a later run sends them")
        return FAILED if unseen or waiting < len(missing) else PARTIAL
    elif waiting:
        warn(f"stopped with {waiting} pictures not yet stored; the same command continues them")
    return FAILED if missing or not upload.has_listed else COMPLETE


async def _draw(upload: Upload, printer: OutcomeReport) -> None:
    """The bar is for the pictures since the backlog was last empty."""
    began, before = time.monotonic(), 0
    while True:
        done, waiting = printer.counts[Fate.STORED], upload.unfinished
        words = f"{done} stored, {waiting} waiting, {units.show_bytes(upload.bytes_counted)}"
        if waiting and not upload.is_held_back:
            live_bar(
                done - before + _PREVIEW_SHARE * upload.previewed,
                done - before + waiting,
                time.monotonic() - began,
                words,
            )
        else:
            live_line(words + ", held back by the budget" * upload.is_held_back)
            began, before = time.monotonic(), done
        await asyncio.sleep(_REDRAW_SECONDS)
