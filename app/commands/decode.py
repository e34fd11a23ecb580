import argparse
import math
import sys
from contextlib import nullcontext

from stillwire.commands.coding_options import add_restore_option
from stillwire.commands.outputs import Destination
from stillwire.commands.terminal import (
    COMPLETE,
    FAILED,
    PARTIAL,
    add_key_option,
    report,
    report_json,
    say,
    worst,
)
from stillwire.common.errors import FormatError, NothingToShowError, StillwireError, UsageError, reason
from stillwire.common.schemes.registry import render
from stillwire.common.wire.keys import read_key
from stillwire.common.wire.packet import Identity, Received
from stillwire.common.wire.packet_file import PacketReader


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", metavar="FILE", help="packet files to merge; - or none for standard input")
    parser.add_argument(
        "-o",
        "--output",
        metavar="IMAGE|DIR",
        help="further pictures are numbered beside an IMAGE (default .)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object for each picture")
    add_restore_option(parser)
    add_key_option(parser)


def run(args: argparse.Namespace) -> int:
    if not args.files and sys.stdin.isatty():
        raise UsageError("name a packet file, or pipe one in (see 'stillwire decode --help')")
    key, destination = read_key(args.key_file), Destination(args.output)
    pictures: dict[Identity, Received] = {}
    for source in args.files or ["-"]:
        _read(source, PacketReader(key), pictures)
    statuses, saved_any = [], False
    for received in pictures.values():
        try:
            rendered = render(received, restore_by=None if args.no_restore else math.inf)
        except (NothingToShowError, FormatError) as error:
            say(f"a picture with {len(received.payloads)} of {received.identity.needed} packets: {error}")
            statuses.append(PARTIAL)
            continue
        name = rendered.descriptor.name
        saved, saved_any = destination.save(rendered, name, beside=saved_any), True
        counts = {"packets_received": len(received.payloads), "packets_needed": received.identity.needed}
        partial = [] if rendered.complete else ["the picture is partial: {} of {} packets".format(*counts.values())]
        notes = rendered.descriptor.notes + saved.notes + partial
        for note in notes:
            say(f"{saved.path}: {note}")
        if args.json:
            outcome = {"complete": rendered.complete, "lossless": saved.lossless}
            report_json({"name": name, "path": str(saved.path), **outcome, **counts, "notes": notes})
        else:
            report(str(saved.path))
        statuses.append(COMPLETE if rendered.complete else PARTIAL)
    return worst(statuses) if saved_any else FAILED


def _read(name: str, reader: PacketReader, pictures: dict[Identity, Received]) -> None:
    """A file with nothing usable in it is only worth a word: a ground station may have heard nothing."""
    label, found = "standard input" if name == "-" else name, False
    try:
        with nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as file:
            for packet in reader.read(file):
                if packet.identity not in pictures:
                    pictures[packet.identity] = Received(packet.identity)
                pictures[packet.identity].add(packet)
                found = True
    except OSError as error:
        raise StillwireError(f"cannot read {label}: {reason(error)}") from None
    except KeyboardInterrupt:  # the way to end a modem's stream
        pass
    if not found:
        say(f"{label}: {reader.why_empty()}")
    elif reader.damaged:
        say(f"{label}: skipped {reader.damaged} damaged packets")
