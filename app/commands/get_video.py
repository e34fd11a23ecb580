"""`get --follow --video`."""

import argparse
import asyncio
import os
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, aclosing
from pathlib import Path

from stillwire.commands.inputs import STANDARD
from stillwire.commands.outputs import Destination
from stillwire.commands.progress import open_page
from stillwire.commands.terminal import COMPLETE, live_line, report, report_json, say
from stillwire.common.errors import NothingToShowError, UsageError, printable
from stillwire.common.links.address import Address
from stillwire.common.pictures import image_out
from stillwire.common.pictures.file_names import relative_path
from stillwire.common.spec import ORB_DCT
from stillwire.common.system import runtime
from stillwire.common.system.files import check_writable, make_folder
from stillwire.common.video.recording import CONTAINERS, Recording
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.options import Options
from stillwire.receiver.client.result import Result
from stillwire.receiver.display.player import Player, Sample, Screen
from stillwire.receiver.video.live import LiveVideo

_REPORT_SECONDS = 1.0


def recording_for(output: str | None, name: str) -> Recording | None:
    """None unless -o names a video file or a folder."""
    if output and output != STANDARD and (output.endswith(("/", os.sep)) or os.path.isdir(output)):
        make_folder(Path(output))
        return Recording(Path(output) / relative_path(name.rstrip("/") or "video", ".webm").name)
    if not output or Path(output).suffix.lower() not in CONTAINERS:
        try:
            if output and output != STANDARD:
                image_out.check_extension(Path(output))
        except UsageError as error:
            raise UsageError(f"video is recorded as {' or '.join(CONTAINERS)}; for its newest frame, {error}") from None
        return None
    check_writable(Path(output))
    return Recording(Path(output))


async def watch_video(
    client: Client, name: str, recording: Recording | None, screen: Screen, on_frame: Callable[[Result], object]
) -> None:
    try:
        async with aclosing(LiveVideo(client, name, recording).frames()) as frames:
            async for result in frames:
                stats = result.stats
                counts = stats.packets_sent, stats.packets_received, stats.bytes_received
                screen.show(result.image, Sample(time.monotonic(), stats.complete_s, *counts))
                if asyncio.iscoroutine(work := on_frame(result)):
                    await work
    finally:
        if recording:
            recording.close()


def summary(screen: Screen) -> str:
    figures = screen.meter.figures(time.monotonic())
    if figures["loss"] is None:
        return "the first frame has come"
    rate, delay, loss, bits = (figures[key] for key in ("frames_per_second", "delay_s", "loss", "bit_rate"))
    return f"{rate:4.1f} frames/s  {delay:.2f} s delay  {loss:3.0%} lost  {bits / 1000:4.0f} kbit/s"


async def get_video(args: argparse.Namespace, address: Address, options: Options, name: str) -> int:
    """Without a recording, one picture file holds the newest frame. A deadline ends it."""
    stop, recording, screen = runtime.stop_event(), recording_for(args.output, name), Screen(f"{address}/{name}")
    destination, still, reported_at = None if recording else Destination(args.output), None, 0.0

    async def on_frame(result: Result) -> None:
        nonlocal still, reported_at
        is_due = time.monotonic() - reported_at > _REPORT_SECONDS
        if destination and still and is_due and not destination.is_standard:
            await asyncio.to_thread(image_out.save, result._rendered, still)
        elif destination and (not still or destination.is_standard):
            still = (await asyncio.to_thread(destination.save, result._rendered, "newest")).path
        if is_due:
            path = str(recording.path if recording else still)
            if args.json:
                size = {"width": result.image.width, "height": result.image.height}
                report_json({"name": name, "path": path, **size, **screen.meter.figures(time.monotonic())})
            elif not reported_at and path != STANDARD:
                report(printable(path))
            reported_at = time.monotonic()
            live_line(summary(screen))

    async with AsyncExitStack() as stack:
        if args.view:
            await open_page(stack, Player(screen))
        if recording and options.spec.scheme == ORB_DCT:
            say(f"no player reads {ORB_DCT}, so the recording is coded again, as VP9")
        client = await stack.enter_async_context(Client(address, options, on_disk=True, follows=True))
        await runtime.until(stop, watch_video(client, name, recording, screen, on_frame), options.deadline)
    live_line("")
    if not screen.meter.frames:
        raise NothingToShowError(f"no frame came from {address}")
    return COMPLETE
