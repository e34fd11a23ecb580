import argparse
import os
import sys
from pathlib import Path

from stillwire.commands.coding_options import add_coding_options, add_metadata_option, coding_keywords
from stillwire.commands.terminal import COMPLETE, add_key_option, report, say, typed
from stillwire.common import units
from stillwire.common.errors import UsageError
from stillwire.common.pictures import image_in
from stillwire.common.pictures.picture import short_name
from stillwire.common.protection.traces import one_shot_spec
from stillwire.common.schemes.registry import code, shot_packets
from stillwire.common.system.files import atomic, check_writable
from stillwire.common.wire.keys import Role, Sealer, read_key
from stillwire.common.wire.packet_file import FRAME_OVERHEAD, frame_packet


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", type=Path, metavar="IMAGE")
    parser.add_argument("-o", "--output", default="-", metavar="FILE", help="default: standard output")
    parser.add_argument("--packets", type=typed(units.whole), metavar="N", help="make this many packets")
    parser.add_argument("--fixed-length", action="store_true", help="make every frame exactly --packet-size bytes")
    add_metadata_option(parser)
    add_key_option(parser)
    add_coding_options(parser)


def run(args: argparse.Namespace) -> int:
    spec = one_shot_spec(packets=args.packets, **coding_keywords(args))
    sealer, output = Sealer(read_key(args.key_file), Role.ONE_WAY), Path(args.output)
    if args.output == "-":
        if sys.stdout.isatty():
            raise UsageError("packets are binary: give -o FILE, or redirect standard output")
    elif output.exists() and args.image.exists() and os.path.samefile(output, args.image):
        raise UsageError(f"the packets would overwrite the picture {output}")
    else:
        check_writable(output)
    picture = image_in.load(
        args.image, spec, image_in.Policy(keep_metadata=args.keep_metadata), short_name(args.image.name, spec)
    )
    packets = shot_packets(code(picture, spec, sealer.overhead + FRAME_OVERHEAD * args.fixed_length), spec)
    frames = (frame_packet(sealer.seal(packet), spec.packet_size * args.fixed_length) for packet in packets)
    for note in picture.descriptor.notes:
        say(f"{args.image}: {note}")
    if args.output == "-":
        sys.stdout.buffer.writelines(frames)
    else:
        with atomic(output) as file:
            file.writelines(frames)
        report(f"{output}: {len(packets)} packets")
    return COMPLETE
