"""What `get` prints of each picture."""

import argparse
from dataclasses import asdict

from stillwire.commands.inputs import STANDARD
from stillwire.commands.terminal import FAILED, GIVING_UP_ADVICE, USAGE, report, report_json, say, warn, with_advice
from stillwire.common.errors import StillwireError, UsageError, printable
from stillwire.common.pictures.image_out import Saved
from stillwire.receiver.client.result import Result


def report_result(args: argparse.Namespace, result: Result, saved: Saved) -> None:
    for note in (*result.notes, *saved.notes):
        if note not in result._logged:
            say(f"{result.name}: {note}")
    if result._gave_up and not args.follow:
        say(f"{result.name}: {GIVING_UP_ADVICE}")
    if args.lossless and result.complete and not saved.lossless:
        say(f"{result.name}: so {saved.path} is not an exact copy of the original")
    if not args.json:
        return None if args.output == STANDARD else report(printable(str(saved.path)))
    stats = {key: round(value, 4) if isinstance(value, float) else value for key, value in asdict(result.stats).items()}
    outcome = {"complete": result.complete, "lossless": saved.lossless, "tune": result._rendered.tune}
    size = {"width": result.image.width, "height": result.image.height}
    report_json(
        {
            "name": result.name,
            "path": str(saved.path),
            **outcome,
            "references": result._rendered.references,
            **size,
            **stats,
            "notes": [*result.notes, *saved.notes],
        }
    )


def report_failure(args: argparse.Namespace, name: str, error: StillwireError, among_others: bool) -> int:
    warn(f"{name}: " * among_others + str(with_advice(error)))
    if args.json:
        report_json({"name": name, "complete": False, "error": str(error)})
    return USAGE if isinstance(error, UsageError) else FAILED
