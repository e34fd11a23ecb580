import argparse
import time
import unicodedata
from contextlib import closing
from pathlib import Path
from typing import Any

from stillwire.commands.terminal import COMPLETE, report, report_json, say
from stillwire.common.errors import printable
from stillwire.common.units import show_bytes, show_seconds
from stillwire.receiver.inbox.request_book import DONE, RequestBook
from stillwire.receiver.inbox.roster import Roster, open_index

_HEADINGS = "CAMERA", "HEARD", "LAST PICTURE", "WAITING", "FAILED", "BUDGET", "FREE", "VERSION"
_SHOWN_SECONDS = 7 * 86400  # for a refusal


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inbox", type=Path, metavar="DIR", help="the folder of 'serve --inbox'")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each camera")


def run(args: argparse.Namespace) -> int:
    index, now = open_index(args.inbox), time.time()
    with closing(index.database):
        cameras = [(each.fields(now), RequestBook(index).of(each.name)) for each in Roster(index).cameras()]
    if args.json:
        for fields, requests in cameras:
            report_json(fields | {"requests": [each.fields() for each in requests]})
    elif not cameras:
        say("no camera has called yet")
    else:
        report(_table([_HEADINGS, *(_row(fields, now) for fields, _ in cameras)]))
        for each in (each for _, requests in cameras for each in reversed(requests) if each.state != DONE):
            if not each.cause or now - each.asked_at < _SHOWN_SECONDS:
                report(
                    printable(f"request {each.state}: {each.name}, {each.wish}" + f": {each.cause}" * bool(each.cause))
                )
    return COMPLETE


def _row(fields: dict[str, Any], now: float) -> tuple[str, ...]:
    heard, picture = (
        fields[key] and f"{show_seconds(now - fields[key])} ago" for key in ("last_heard", "last_picture")
    )
    used, budget, free = (
        None if fields[key] is None else show_bytes(fields[key]) for key in ("bytes_used", "budget_bytes", "free_bytes")
    )
    spending = budget and f"{used} of {budget} a {fields['budget_period']}"
    heard = (heard or "never") + " LATE" * fields["late"]
    cells = fields["name"], heard, picture, fields["waiting"], fields["failed"], spending, free, fields["release"]
    return tuple("-" if cell is None else printable(str(cell)) for cell in cells)


def _table(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    padded = ([cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows)
    return "\n".join("  ".join(row).rstrip() for row in padded)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF") for each in text)
