import argparse
import asyncio
import time
from contextlib import AsyncExitStack
from pathlib import Path

import pywt.data
from PIL import Image

from stillwire._sender import Sender
from stillwire.commands.demo_video import demo_video
from stillwire.commands.inputs import picture_source
from stillwire.commands.link_options import DemoLink, add_queue_option, loss_of
from stillwire.commands.outputs import Destination
from stillwire.commands.progress import Progress, open_page
from stillwire.commands.terminal import COMPLETE, PARTIAL, report, say, typed
from stillwire.common import units
from stillwire.common.errors import UsageError
from stillwire.common.links.address import Endpoint
from stillwire.common.pictures import image_in
from stillwire.common.pictures.picture import Rendered
from stillwire.common.pictures.planes import psnr
from stillwire.common.spec import Spec
from stillwire.common.system import runtime
from stillwire.common.system.process import has_display
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.fetch import Observer
from stillwire.receiver.client.options import Options
from stillwire.receiver.display.viewer import Viewer

_MAX_SIDE, _MAX_LOSS, _MAX_RTT = 1600, 0.8, 5.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image",
        nargs="?",
        type=Path,
        metavar="IMAGE",
        help="default: a photograph that comes with PyWavelets",
    )
    parser.add_argument(
        "--loss", type=typed(units.fraction), metavar="P", help="each way (default 20%%, and none with --capacity)"
    )
    parser.add_argument(
        "--rtt", type=typed(units.seconds), default=0.3, metavar="S", help="round-trip time (default 300ms)"
    )
    parser.add_argument(
        "--rate",
        type=typed(units.bit_rate),
        metavar="R",
        help="the link's speed (default: about 2 s a picture)",
    )
    parser.add_argument("--capacity", metavar="FILE", help="a capacity trace to replay, scaled to --rate if given")
    add_queue_option(parser)
    parser.add_argument("--seed", type=typed(units.whole), default=1, metavar="N", help="for the losses")
    parser.add_argument("--video", action="store_true", help="live video in place of a picture (default rate 256kbit)")
    parser.add_argument("--no-view", action="store_true", help="do not open a browser")
    parser.add_argument("-o", "--output", metavar="FILE", help="default: stillwire-demo.png, or .webm")


def run(args: argparse.Namespace) -> int:
    if loss_of(args) > _MAX_LOSS or args.rtt > _MAX_RTT:
        raise UsageError(f"the demo takes up to {_MAX_LOSS:.0%} loss and a round trip of {_MAX_RTT:g} s")
    if args.video:
        return runtime.run(demo_video(args))
    picture = image_in.load(picture_source(args.image) if args.image else pywt.data.camera(), Spec(max_side=_MAX_SIDE))
    if args.output == "-":
        raise UsageError("the demo prints its table to standard output, so give -o a file")
    destination = Destination(args.output)
    for note in picture.descriptor.notes:
        say(note)
    picture.descriptor.annotate(picture.image)
    return runtime.run(_demo(args, picture.image, destination))


async def _demo(args: argparse.Namespace, original: Image.Image, destination: Destination) -> int:
    stop, name = runtime.stop_event(), args.image.name if args.image else "camera"
    link = DemoLink.of(args, max(200_000, original.width * original.height * 0.7 / (1 - loss_of(args))))
    options = Options.from_keywords(mode="udp", timeout=30)
    async with AsyncExitStack() as stack:
        sender = await stack.enter_async_context(Sender(port=0))
        sender.publish(name, original)
        async with Client(Endpoint("127.0.0.1", sender.port), Options(restore=False)) as direct:
            await direct.fetch(name, Observer())  # coded and cached, so that the times below are the link's
        relay = await stack.enter_async_context(link.relay(sender.port))
        viewer = await open_page(stack, Viewer()) if has_display() and not args.no_view else None
        report(f"{name}, {original.width}×{original.height}, over {link}")
        report(f"{'time':>8} {'picture data':>14} {'PSNR':>9}")
        started, shown = time.monotonic(), -1

        def score(rendered: Rendered) -> float:
            nonlocal shown
            seconds, quality = time.monotonic() - started, psnr(original, rendered.image)
            label = "restored" if rendered.coded_bytes == shown else "complete" if rendered.complete else ""
            report(f"{seconds:6.2f} s {units.show_bytes(rendered.coded_bytes):>14} {quality:6.1f} dB  {label}".rstrip())
            shown = rendered.coded_bytes
            return quality

        progress = await stack.enter_async_context(Progress(viewer, stop, score))
        async with Client(Endpoint("127.0.0.1", relay.port), options) as client:
            result = await client.fetch(name, progress.observer)
        progress.finish(result.notes)
        saved = await asyncio.to_thread(destination.save, result._rendered, "stillwire-demo")
        report(f"{result.stats.packets_lost} of {result.stats.packets_sent} packets were lost. Saved {saved.path}")
        for note in saved.notes:
            say(note)
        if viewer:
            await viewer.linger(stop)
    return COMPLETE if result.complete else PARTIAL
