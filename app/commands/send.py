import argparse
from contextlib import aclosing
from pathlib import Path

from stillwire.commands.coding_options import (
    add_backlog_options,
    add_coding_options,
    add_metadata_option,
    coding_keywords,
)
from stillwire.commands.inputs import backlog_sources
from stillwire.commands.outcome_report import OutcomeReport
from stillwire.commands.radio_options import add_radio_options, radio_keywords
from stillwire.commands.terminal import COMPLETE, FAILED, add_key_option, report, say, typed, warn
from stillwire.common import units
from stillwire.common.errors import UsageError, printable
from stillwire.common.links.address import parse_address, tuned
from stillwire.common.links.radio_address import Radio
from stillwire.common.pictures.file_names import parse_camera_name
from stillwire.common.pictures.image_in import Policy
from stillwire.common.protection.traces import one_shot_spec
from stillwire.common.spec import ORB_DCT, RADIO_PACKET_SIZE, Spec, is_video_scheme, usual_packet_size
from stillwire.common.system import runtime
from stillwire.common.video.cameras import CameraMode, is_camera, parse_camera_rate, parse_camera_size
from stillwire.common.video.clips import is_clip
from stillwire.common.wire.key_file import read_shared_key
from stillwire.sender.one_way.broadcast import Broadcast
from stillwire.sender.one_way.transmitter import Transmitter
from stillwire.sender.one_way.video_broadcast import VideoBroadcast
from stillwire.sender.sources.backlog import Backlog


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="IMAGE|DIR")
    parser.add_argument(
        "--to", required=True, type=typed(parse_address), metavar="HOST:PORT", help="unicast, multicast or a radio"
    )
    parser.add_argument(
        "--rate",
        type=typed(units.bit_rate),
        metavar="100kbit",
        help="required, with IP headers; or a radio's on the air",
    )
    parser.add_argument(
        "--name", type=typed(parse_camera_name), metavar="CAMERA", help="a folder for its pictures at the listeners"
    )
    add_backlog_options(parser)
    parser.add_argument("--camera-size", type=typed(parse_camera_size), metavar="1280x720", help="of a camera device")
    parser.add_argument("--camera-rate", type=typed(parse_camera_rate), metavar="N", help="its frames a second")
    parser.add_argument("--repeat", action="store_true", help="go on sending fresh repair packets")
    parser.add_argument("--duration", type=typed(units.seconds), metavar="S", help="stop after this long")
    parser.add_argument("--interface", metavar="NAME|ADDRESS", help="the interface to send by")
    parser.add_argument("--ttl", type=typed(units.whole), metavar="N", help="hops (default 1 for multicast)")
    parser.add_argument("--packets", type=typed(units.whole), metavar="N", help="packets for each picture")
    add_metadata_option(parser)
    add_key_option(parser)
    add_coding_options(parser)
    add_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    to, coding = tuned(args.to, args.rate, **radio_keywords(args)), coding_keywords(args)
    if isinstance(to, Radio):
        coding["packet_size"] = args.packet_size or RADIO_PACKET_SIZE
        if args.interface or args.ttl is not None:
            raise UsageError("--interface and --ttl are for IP networks, not a radio")
    elif not args.rate:
        raise UsageError("give --rate: with no way back, nothing else can keep send from flooding the link")
    args.rate = 8 * to.byte_rate if isinstance(to, Radio) else args.rate
    if is_video := is_video_scheme(coding.get("scheme")):
        coding["packet_size"] = coding["packet_size"] or usual_packet_size(is_video)
        if len(args.paths) > 1:
            raise UsageError("video comes from one file, camera or folder")
    elif any(is_clip(path) or is_camera(path) for path in args.paths):
        raise UsageError(f"video over a one-way link needs --scheme {ORB_DCT}")
    spec = one_shot_spec(packets=args.packets, slow_link=True, **coding)
    if args.ttl is not None and args.ttl > 255:
        raise UsageError("--ttl must be 255 or less")
    transmitter = Transmitter(
        to, args.rate, read_shared_key(args.key_file), args.interface, args.ttl, args.watch or args.repeat
    )
    transmitter.on_message = say
    return runtime.run((_send_video if is_video else _send)(args, transmitter, spec))


async def _send_video(args: argparse.Namespace, transmitter: Transmitter, spec: Spec) -> int:
    rate = args.rate * (args.duty_cycle or 1)
    stop, broadcast = runtime.stop_event(), VideoBroadcast(args.paths[0], transmitter, spec, rate, args.repeat)
    broadcast.on_message, broadcast.camera_mode = say, CameraMode(args.camera_size, args.camera_rate)
    async with aclosing(transmitter):
        await runtime.until(stop, broadcast.run(), args.duration)
    report(f"{printable(str(args.paths[0]))}: {broadcast.frames} frames")
    return FAILED if transmitter.is_down or not broadcast.frames else COMPLETE


async def _send(args: argparse.Namespace, transmitter: Transmitter, spec: Spec) -> int:
    stop = runtime.stop_event()
    backlog = Backlog(backlog_sources(args.paths), args.watch, args.newest_first)
    policy = Policy(keep_metadata=args.keep_metadata)
    broadcast = Broadcast(backlog, transmitter, spec, policy, args.repeat, args.name or "")
    broadcast.on_sent = lambda name, packets: report(f"{printable(name)}: {packets} packets")
    left_out = OutcomeReport(is_watching=args.watch)
    broadcast.on_message, broadcast.on_left_out = say, left_out.add
    async with aclosing(transmitter):
        await runtime.until(stop, broadcast.run(args.skip_existing), args.duration)
    left_out.summarise()
    if transmitter.is_down:
        warn("stopped while the link was down, so what was held has not been sent")
    return FAILED if broadcast.failures or transmitter.is_down else COMPLETE
