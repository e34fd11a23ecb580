import argparse
import csv
import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from stillwire.commands.inputs import picture_source
from stillwire.commands.link_options import add_queue_option, queue_of
from stillwire.commands.radio_options import add_parity_option
from stillwire.commands.terminal import COMPLETE, FAILED, report, report_json, typed, warn
from stillwire.common import units
from stillwire.common.errors import ImageError, UsageError
from stillwire.common.framing.framing import Framing
from stillwire.common.pictures.plots import check_plot_path
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.traces import read_recording
from stillwire.common.quiet import ignoring_warnings
from stillwire.common.spec import (
    DEFAULT_PACKET_SIZE,
    MAX_LOSS,
    ORB_DCT,
    Spec,
    parse_scheme,
)
from stillwire.common.system.files import atomic, check_writable
from stillwire.common.text import csv_cell
from stillwire.sender.sources.folder import named_pictures
from stillwire.simulation.capacity import read_capacity
from stillwire.simulation.clips import Shots
from stillwire.simulation.report import Cell, Row, cell_picture, draw_plot, draw_sheet
from stillwire.simulation.simulator import BitErrors, Impairment, Outcome, Overrun, RandomLoss, Trace
from stillwire.simulation.subjects import DEFAULT_PACKETS, Budget, Subject, Trials, open_subject, usual_schemes

_DEFAULT_LOSSES, _SHEET_ROWS = (0.0, 0.05, 0.2, 0.35), 24


def _shares(text: str) -> list[float]:
    return [units.fraction(item) for item in text.split(",")]


def _schemes(text: str) -> list[str]:
    return [text] if ":" in text else [name.strip() for name in text.split(",")]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", type=Path, metavar="IMAGE|CLIP|DIR")
    parser.add_argument(
        "--scheme",
        action="extend",
        type=_schemes,
        metavar="NAME[:OPTION=VALUE,...]",
        help="repeatable (default: all)",
    )
    parser.add_argument(
        "--packets",
        type=typed(units.whole),
        metavar="N",
        help=f"for each picture or frame (default, for a picture, {DEFAULT_PACKETS})",
    )
    parser.add_argument(
        "--packet-size", type=typed(units.byte_count), metavar="N", help="default 1200, and for clips 600"
    )
    parser.add_argument("--frames", type=typed(units.whole), default=60, metavar="N", help="of each clip (default 60)")
    parser.add_argument("--max-side", type=typed(units.whole), metavar="PX", help="shrink the pictures to this first")
    parser.add_argument(
        "--bpp",
        type=typed(units.number),
        metavar="B",
        help="sets the packets so that all of them come to this rate",
    )
    parser.add_argument("--trials", type=typed(units.whole), default=20, metavar="N", help="default 20")
    parser.add_argument("--seed", type=typed(units.whole), default=0, metavar="N")
    parser.add_argument(
        "--restore", action=argparse.BooleanOptionalAction, default=False, help="run the restoration network"
    )
    losses = parser.add_argument_group("losses (each repeatable; default --loss 0,5%,20%,35%)")
    losses.add_argument(
        "--loss",
        action="extend",
        type=typed(_shares),
        default=[],
        metavar="P[,P...]",
        help="independent, unless --burst",
    )
    losses.add_argument(
        "--burst", type=typed(units.number), metavar="N", help="two-state Markov loss with this mean burst"
    )
    losses.add_argument(
        "--ber", action="extend", type=typed(_shares), default=[], metavar="R[,R...]", help="bit error rate"
    )
    add_parity_option(losses)
    losses.add_argument(
        "--trace",
        "--channel",
        action="append",
        default=[],
        metavar="FILE",
        help="0s and 1s, or a probe result",
    )
    losses.add_argument(
        "--capacity",
        action="append",
        default=[],
        metavar="FILE",
        help="a capacity trace: packets that overrun its queue are lost",
    )
    losses.add_argument(
        "--rate", type=typed(units.bit_rate), metavar="R", help="of sending into --capacity (default: the trace's mean)"
    )
    add_queue_option(losses)
    losses.add_argument(
        "--plan-loss",
        type=typed(units.fraction),
        metavar="P",
        help="what the sender expects (default: the truth)",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object for each row")
    output.add_argument("--csv", type=Path, metavar="FILE")
    output.add_argument("--plot", type=Path, metavar="FILE", help="quality against loss")
    output.add_argument("--sheet", type=Path, metavar="FILE", help="the pictures side by side")


def run(args: argparse.Namespace) -> int:
    paths = [path for path, _ in named_pictures(args.images)]
    schemes = {path: {text: parse_scheme(text) for text in args.scheme or usual_schemes(path)} for path in paths}
    labels = {text: options for each in schemes.values() for text, options in each.items()}
    _check(args, labels, paths)
    impairments, rows, cells, status = _impairments(args), list[Row](), list[Cell](), COMPLETE
    columns = [p.name for p in paths] + ["image"], [*labels, "scheme"], [d.label for d in impairments] + ["channel"]

    def table_line(names: tuple[str, ...], figures: list[str]) -> None:
        if not args.json:
            padded = (name.ljust(max(map(len, column))) for name, column in zip(names, columns, strict=True))
            report("  ".join(padded) + "".join(f"{each:>9}" for each in figures))

    budget = Budget(args.packets, args.packet_size, args.bpp)
    for number, path in enumerate(paths, 1):
        try:
            subject = open_subject(picture_source(path), budget, args.max_side or 0, args.frames)
        except ImageError as error:
            warn(str(error))
            status = FAILED
            continue
        if not rows:
            table_line(("image", "scheme", "channel"), ["lost", "mean dB", "5th pct", "worst"])
        for label, options in schemes[path].items():
            for row, outcome in _rows(args, subject, str(path), label, options, impairments):
                rows.append(row)
                if args.sheet and number * len(impairments) <= max(_SHEET_ROWS, len(impairments)):
                    cells.append(Cell(row, cell_picture(outcome.typical), outcome.median))
                scores = row.mean_psnr_db, row.p5_psnr_db, row.worst_psnr_db
                table_line(
                    (path.name, label, row.channel), [f"{outcome.loss:.1%}", *(f"{each:.2f}" for each in scores)]
                )
                if args.json:
                    report_json(asdict(row))
    if rows:
        _write(args, rows, cells)
    return status


def _rows(
    args: argparse.Namespace,
    subject: Subject,
    name: str,
    label: str,
    options: dict[str, str],
    impairments: list[Impairment],
) -> Iterator[tuple[Row, Outcome]]:
    envelope_bytes, shots = Framing("hex", args.parity or 0).overhead, Shots()
    for impairment in impairments:
        channel = impairment.channel(subject.packet_size, subject.packets * subject.frames)
        follows_loss = options["scheme"] == "layered" or (
            options["scheme"] == ORB_DCT and "descriptions" not in options
        )
        if not shots or (follows_loss and args.plan_loss is None):
            planned = channel if args.plan_loss is None else Channel(args.plan_loss, args.burst)
            shots = subject.code(_spec(options, subject.packets, subject.packet_size, planned), envelope_bytes)
        outcome = subject.run(shots, options["scheme"], Trials(impairment, args.trials, args.seed, args.restore))
        losses, packets = (round(channel.loss, 5), round(outcome.loss, 5)), [each for shot in shots for each in shot]
        sizes = len(packets), sum(map(len, packets)), args.trials, outcome.blank
        scores = (round(score, 3) for score in (outcome.mean, outcome.low, min(outcome.qualities)))
        yield Row(name, label, impairment.label, *losses, *sizes, *scores), outcome


def _check(args: argparse.Namespace, schemes: dict[str, dict[str, str]], paths: list[Path]) -> None:
    """Before the work, not after it."""
    if not args.trials or not args.frames:
        raise UsageError("--trials and --frames must be 1 or more")
    if args.packets is not None and args.bpp is not None:
        raise UsageError("give only one of --packets and --bpp")
    if not args.capacity and (args.rate or args.queue is not None):
        raise UsageError("--rate and --queue are for a --capacity trace")
    for options in schemes.values():
        packets = DEFAULT_PACKETS if args.packets is None else args.packets
        _spec(
            options,
            packets,
            DEFAULT_PACKET_SIZE if args.packet_size is None else args.packet_size,
            Channel(0, args.burst),
        )
    inputs = {Path(each).resolve() for each in (*paths, *args.trace, *args.capacity)}
    for output, check in (
        (args.csv, check_writable),
        (args.plot, check_plot_path),
        (args.sheet, check_plot_path),
    ):
        if output:
            if output.resolve() in inputs:
                raise UsageError(f"{output} is also an input, or another output")
            inputs.add(output.resolve())
            check(output)


def _spec(options: dict[str, Any], packets: int, packet_size: int, channel: Channel) -> Spec:
    loss = min(channel.loss, MAX_LOSS)
    burst = 1 / (1 - loss) if channel.burst is None else min(channel.burst, 10_000)
    return Spec.from_keywords(
        packets=packets, packet_size=packet_size, loss=loss, burst=burst, single_shot=True, **options
    )


def _impairments(args: argparse.Namespace) -> list[Impairment]:
    losses = args.loss or (() if args.ber or args.trace or args.capacity else _DEFAULT_LOSSES)
    impairments: list[Impairment] = [RandomLoss(Channel(loss, args.burst)) for loss in losses]
    impairments += [BitErrors(rate, args.parity or 0) for rate in args.ber]
    names = Counter(Path(path).name for path in (*args.trace, *args.capacity))
    labels = {path: Path(path).name if names[Path(path).name] == 1 else path for path in (*args.trace, *args.capacity)}
    for path in args.trace:
        recording = read_recording(path)
        impairments.append(Trace(labels[path], recording.losses) if recording.losses else RandomLoss(recording.channel))
    for path in args.capacity:
        capacity = read_capacity(path)
        impairments.append(Overrun(labels[path], capacity, args.rate or capacity.bit_rate, queue_of(args)))
    return impairments


def _write(args: argparse.Namespace, rows: list[Row], cells: list[Cell]) -> None:
    if args.csv:
        text = io.StringIO()
        writer = csv.DictWriter(text, [column.name for column in fields(Row)])
        writer.writeheader()
        writer.writerows({key: csv_cell(value) for key, value in asdict(row).items()} for row in rows)
        with atomic(args.csv) as file:
            file.write(text.getvalue().encode("utf-8", "surrogateescape"))
    with ignoring_warnings():  # glyphs of a file name that the plot's font lacks
        if args.plot:
            draw_plot(rows, args.plot)
        if args.sheet and cells:
            draw_sheet(cells, args.sheet)
