import argparse
import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stillwire.commands.coding_options import add_coding_options, add_metadata_option, coding_keywords
from stillwire.commands.inputs import STANDARD, picture_source
from stillwire.commands.radio_options import add_frame_options
from stillwire.commands.terminal import COMPLETE, FAILED, add_key_option, report, say, typed, warn
from stillwire.common import units
from stillwire.common.errors import ImageError, UsageError
from stillwire.common.framing.framing import FRAMINGS, Framing
from stillwire.common.pictures import image_in
from stillwire.common.pictures.picture import short_name
from stillwire.common.protection.traces import one_shot_spec
from stillwire.common.schemes.registry import code, shot_packets
from stillwire.common.spec import Spec
from stillwire.common.system.files import atomic, check_writable, write_errors
from stillwire.common.system.runtime import endings_as_interrupts
from stillwire.common.system.terminals import is_own_terminal, raw_mode
from stillwire.common.wire.key_file import read_shared_key
from stillwire.common.wire.keys import Role, Sealer
from stillwire.sender.sources.folder import named_pictures


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", type=Path, metavar="IMAGE|DIR")
    parser.add_argument("-o", "--output", default="-", metavar="FILE", help="or a port; default: standard output")
    parser.add_argument("--packets", type=typed(units.whole), metavar="N", help="make this many for each picture")
    parser.add_argument(
        "--batch", type=typed(units.whole), default=1, metavar="N", help="2, 3 and so on make further packets"
    )
    group = parser.add_argument_group("frames")
    group.add_argument("--framing", choices=FRAMINGS, help="default: swp, or with --callsign kiss")
    group.add_argument("--fixed-length", action="store_true", help="make every frame exactly --packet-size bytes")
    add_frame_options(group)
    add_metadata_option(parser)
    add_key_option(parser)
    add_coding_options(parser)


def run(args: argparse.Namespace) -> int:
    spec = one_shot_spec(packets=args.packets, **coding_keywords(args))
    kind = args.framing or ("kiss" if args.callsign else "swp")
    framing = Framing(kind, args.parity or 0, args.callsign or "", spec.packet_size * args.fixed_length)
    sealer, pictures = Sealer(read_shared_key(args.key_file), Role.ONE_WAY), named_pictures(args.images)
    _check_output(args.output, framing, [path for path, _ in pictures])
    # A plain packet file's four bytes stay on the disk, and are no part of a packet.
    envelope_bytes = sealer.overhead + framing.overhead * (framing != Framing())
    failures = []

    def shots() -> Iterator[list[bytes]]:
        for path, name in pictures:
            try:
                yield _shot(path, name, spec, args, envelope_bytes)
            except ImageError as error:
                failures.append(error)
                warn(str(error))

    coded, count = shots(), 0
    if (first := next(coded, None)) is None:
        return FAILED
    with endings_as_interrupts(), _opened(args.output) as file:
        for packets in itertools.chain([first], coded):
            file.write(b"".join(framing.wrap(sealer.seal(packet)) for packet in packets))
            file.flush()
            count += len(packets)
    if args.output != "-":
        report(f"{args.output}: {count} packets")
    return FAILED if failures else COMPLETE


def _shot(path: Path, name: str, spec: Spec, args: argparse.Namespace, envelope_bytes: int) -> list[bytes]:
    picture = image_in.load(
        picture_source(path),
        spec,
        image_in.Policy(keep_metadata=args.keep_metadata),
        short_name("" if name == STANDARD else name, spec),
    )
    packets = shot_packets(code(picture, spec, envelope_bytes), spec, args.batch)
    for note in picture.notes:
        say(f"{path}: {note}")
    return packets


def _check_output(output: str, framing: Framing, pictures: list[Path]) -> None:
    if output == "-":
        if framing.kind != "hex" and is_own_terminal(sys.stdout):
            raise UsageError("packets are binary: give -o FILE, or redirect standard output")
    elif os.path.exists(output) and any(path.exists() and os.path.samefile(output, path) for path in pictures):
        raise UsageError(f"the packets would overwrite the picture {output}")
    else:
        check_writable(Path(output))


@contextmanager
def _opened(output: str) -> Iterator[BinaryIO]:
    if output != "-":
        with atomic(Path(output)) as file:
            yield file
    elif sys.stdout.isatty():
        with write_errors("to the port"), raw_mode(sys.stdout):
            yield sys.stdout.buffer
    else:
        yield sys.stdout.buffer
