import argparse
import asyncio
import time
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path

from PIL import Image

from stillwire.commands.coding_options import add_restore_option
from stillwire.commands.outputs import recorder
from stillwire.commands.progress import open_page
from stillwire.commands.radio_options import add_unused_radio_options
from stillwire.commands.saving_options import add_saving_options, hook_of
from stillwire.commands.terminal import COMPLETE, add_key_option, report, report_json, say, typed
from stillwire.common import units
from stillwire.common.errors import FormatError, ImageError, printable
from stillwire.common.links.address import Endpoint, parse_address
from stillwire.common.links.hearing import hearing
from stillwire.common.links.link import Handlers
from stillwire.common.links.one_way import is_multicast
from stillwire.common.system import runtime
from stillwire.common.system.datagrams import Arrival
from stillwire.common.system.files import make_folder
from stillwire.common.system.memory import share_one_heap
from stillwire.common.wire.key_file import read_shared_key
from stillwire.receiver.display.player import Sample, Screen
from stillwire.receiver.display.viewer import Viewer
from stillwire.receiver.one_way.listener import Incoming, Listener
from stillwire.receiver.one_way.video_listener import VideoListener, VideoStream
from stillwire.receiver.storage.output_folder import OutputFolder
from stillwire.receiver.storage.packet_store import PacketStore


def configure(parser: argparse.ArgumentParser) -> None:
    address = typed(lambda text: parse_address(text, listening=True))
    parser.add_argument(
        "address", type=address, metavar="HOST:PORT", help="an address of this machine, a multicast group, or a radio"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: the current folder")
    parser.add_argument("--view", action="store_true", help="watch in a browser")
    parser.add_argument("--json", action="store_true", help="print one JSON object each time a file is written")
    parser.add_argument("--record", metavar="FILE", help="append the packets to a packet file")
    parser.add_argument("--interface", metavar="NAME|ADDRESS", help="the interface on which to join a group")
    parser.add_argument("--count", type=typed(units.whole), metavar="N", help="stop after this many complete pictures")
    parser.add_argument("--duration", type=typed(units.seconds), metavar="S", help="stop after this long")
    add_saving_options(parser)
    add_restore_option(parser)
    add_key_option(parser)
    add_unused_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    share_one_heap()
    key = read_shared_key(args.key_file)
    make_folder(args.output)
    runtime.run(_listen(args, key))
    return COMPLETE


def _on_video_frame(args: argparse.Namespace, viewer: Viewer | None, stream: VideoStream, image: Image.Image) -> None:
    if stream.frames == 1 and args.json:
        counts = {"packets_received": stream.received, "packets_needed": stream.sent}
        report_json({"name": stream.name, "path": str(stream.path), "complete": False, **counts, "notes": ["video"]})
    elif stream.frames == 1:
        report(f"{printable(str(stream.path))}: video")
    if viewer:
        if stream.frames == 1 or not viewer.screen:
            viewer.screen = Screen(stream.name)
        if viewer.screen.name == stream.name:
            viewer.screen.show(image, Sample(time.monotonic(), None, stream.sent, stream.received, stream.size))


async def _listen(args: argparse.Namespace, key: bytes | None) -> None:
    stop, completed = runtime.stop_event(), 0

    def on_saved(incoming: Incoming) -> None:
        nonlocal completed
        packets, needed = len(incoming.received.payloads), incoming.received.needed
        if args.json:
            fields = {"name": incoming.name, "path": str(incoming.path), "complete": incoming.complete}
            fields["sender"] = incoming.sender or None
            report_json({**fields, "packets_received": packets, "packets_needed": needed, "notes": incoming.notes})
        elif incoming.complete or incoming.saves == 1:
            report(f"{printable(str(incoming.path))}: {'complete' if incoming.complete else 'first picture'}")
            if incoming.sender and incoming.saves == 1:
                say(f"{incoming.path}: from {incoming.sender}")
        for note in incoming.notes if incoming.saves == 1 else ():
            say(f"{incoming.name}: {note}")
        if incoming.complete and incoming.path:
            hook.run(incoming.path)
        completed += incoming.complete
        if args.count and completed >= args.count:
            stop.set()

    def on_finished(incoming: Incoming) -> None:
        if isinstance(incoming.error, FormatError | ImageError):
            say(f"dropped a picture: {incoming.error}")

    async with AsyncExitStack() as stack:
        record, viewer = (
            stack.enter_context(recorder(args.record)),
            await open_page(stack, Viewer()) if args.view else None,
        )
        hook = await stack.enter_async_context(hook_of(args, stop))
        output = stack.enter_context(closing(OutputFolder(args.output, saved_format=args.format or "png")))
        listener = Listener(output, key, not args.no_restore, viewer, PacketStore(args.output, key))
        listener.on_packet, listener.on_saved, listener.on_finished = record, on_saved, on_finished

        def on_arrival(arrival: Arrival) -> None:
            sender = arrival.peer.address[0] if isinstance(args.address, Endpoint) else arrival.peer.callsign
            listener.receive(arrival.datagram, time.monotonic(), sender.removeprefix("::ffff:"))

        address = await stack.enter_async_context(
            hearing(args.address, args.interface, Handlers(on_arrival, on_notice=say))
        )
        if args.interface and not (isinstance(address, Endpoint) and is_multicast(address)):
            say("--interface says where to join a multicast group, so it has no effect on this address")
        say(f"listening on {address}")
        if args.duration is not None:
            asyncio.get_running_loop().call_later(args.duration, stop.set)
        videos = VideoListener(args.output, not args.no_restore)
        listener.on_video, videos.on_frame = videos.receive, partial(_on_video_frame, args, viewer)
        await runtime.together(listener.run(stop), videos.run(stop))
    if listener.junk:
        say(f"dropped {listener.junk} junk datagrams")
