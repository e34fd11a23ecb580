"""`demo --video`: a moving scene, made from photographs that come with PyWavelets, over a simulated bad link."""

import argparse
import asyncio
import math
import time
from contextlib import AsyncExitStack

import pywt.data
from PIL import Image, ImageDraw, ImageOps

from stillwire._sender import Sender
from stillwire.commands.get_video import recording_for, summary, watch_video
from stillwire.commands.link_options import DemoLink
from stillwire.commands.progress import open_page
from stillwire.commands.terminal import COMPLETE, report
from stillwire.common.errors import NothingToShowError, UsageError
from stillwire.common.links.address import Endpoint
from stillwire.common.system import runtime
from stillwire.common.system.process import has_display
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.options import Options
from stillwire.receiver.client.result import Result
from stillwire.receiver.display.player import Player, Screen

_SIZE, _FRAME_RATE, _BIT_RATE, _SECONDS, _VIEWED_SECONDS = (480, 320), 10, 256_000, 8, 30


def scene(ground: Image.Image, seconds: float) -> Image.Image:
    """As from a drone: the ground drifts by, with a marker that circles over it."""
    left, top = 100 + 90 * math.sin(seconds / 4), 180 + 160 * math.sin(seconds / 7)
    frame = ground.resize(_SIZE, Image.Resampling.BICUBIC, (left, top, left + _SIZE[0], top + _SIZE[1]))
    x, y, draw = 240 + 120 * math.cos(seconds), 160 + 90 * math.sin(seconds), ImageDraw.Draw(frame)
    draw.ellipse((x - 16, y - 16, x + 16, y + 16), outline="#ff5030", width=4)
    draw.text((12, 8), f"{seconds:.1f} s", "white", font_size=24, stroke_width=2, stroke_fill="black")
    return frame


async def demo_video(args: argparse.Namespace) -> int:
    stop, link, screen = runtime.stop_event(), DemoLink.of(args, _BIT_RATE), Screen("demo")
    if args.image or not (recording := recording_for(args.output or "stillwire-demo.webm", "stillwire-demo")):
        raise UsageError("the video demo makes its own scene, and saves it to a .webm or .mkv file")
    ground = ImageOps.colorize(Image.fromarray(pywt.data.aero()).resize((700, 700)), "#10200c", "#fff8e0", "#6f8050")
    started = reported_at = time.monotonic()

    async def film(sender: Sender) -> None:
        while True:
            sender.publish("demo", await asyncio.to_thread(scene, ground, time.monotonic() - started))
            await asyncio.sleep(-(time.monotonic() - started) % (1 / _FRAME_RATE))

    def on_frame(result: Result) -> None:
        nonlocal reported_at
        if time.monotonic() - reported_at > 1 and screen.meter.frames > 1:
            reported_at = time.monotonic()
            report(f"{reported_at - started:5.1f} s  {summary(screen)}")

    async with AsyncExitStack() as stack:
        sender = await stack.enter_async_context(Sender(port=0))
        relay = await stack.enter_async_context(link.relay(sender.port))
        if viewed := has_display() and not args.no_view:
            await open_page(stack, Player(screen))
        report(f"{_SIZE[0]}×{_SIZE[1]} at {_FRAME_RATE} frames a second, over {link}")
        client = await stack.enter_async_context(
            Client(*Options.for_address(Endpoint("127.0.0.1", relay.port), video=True))
        )
        both = runtime.together(film(sender), watch_video(client, "demo", recording, screen, on_frame))
        await runtime.until(stop, both, (_VIEWED_SECONDS if viewed else _SECONDS) + 4 * args.rtt)
    if not recording.frames:
        raise NothingToShowError("no frame came in that time")
    report(f"Saved {recording.frames} frames to {recording.path}")
    return COMPLETE
