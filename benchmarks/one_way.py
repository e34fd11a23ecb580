"""Multicast to three listeners, merged captures, and following through an outage. Needs root."""

import argparse
import asyncio
import json
import random
import subprocess
import tempfile
import time
from contextlib import ExitStack, aclosing
from pathlib import Path

from harness import STILLWIRE, background, daemon, finish, table, target
from network import SERVER, bridged, emulated_link
from PIL import Image, ImageChops

import stillwire
from stillwire.common.framing.swp import frame_packet
from stillwire.common.pictures.planes import psnr
from stillwire.common.system.runtime import run
from stillwire.simulation.simulator import flat_picture

GROUP, LOSSES = "239.77.0.1:7420", (0, 0.2, 0.5)


def multicast(path, original, folder, *flags):
    """Each listener's PSNR, and whether it completed."""
    with bridged("sender", *(f"listener{n}" for n in range(3))) as (sender, *hosts), ExitStack() as stack:
        listeners = []
        for host, loss in zip(hosts, LOSSES, strict=True):
            host.lose(loss)
            listen = ["listen", GROUP, "--interface", "eth0", "-o", folder / str(loss), "--json", "--duration", "9"]
            listeners.append(
                stack.enter_context(
                    background([*host.prefix, *STILLWIRE, *listen], "listening", stdout=subprocess.PIPE)
                )
            )
        send = ["send", path, "--to", GROUP, "--interface", "eth0", "--ttl", "2", "--rate", "1Mbit", *flags]
        subprocess.run([*sender.prefix, *STILLWIRE, *send], check=True, stdout=subprocess.DEVNULL)
        lasts = [json.loads(listener.stdout.read().splitlines()[-1]) for listener in listeners]
    return [psnr(original, Image.open(last["path"])) for last in lasts], [last["complete"] for last in lasts]


def merged_captures(original, folder):
    packets, rng, qualities = stillwire.encode(original, 100, 400, loss=0.3), random.Random(0), []
    for name in "ab":
        (folder / name).write_bytes(b"".join(map(frame_packet, rng.sample(packets, 45))))
    for names in ("a", "b", "ab"):
        command = [*STILLWIRE, "decode", *(folder / name for name in names), "-o", folder / "merged.png"]
        assert subprocess.run(command, capture_output=True).returncode in (0, 3)
        qualities.append(psnr(original, Image.open(folder / "merged.png")))
    table("Two captures, each with 45% of the packets", ("first", "second", "merged"), [qualities])
    target("dB gained by merging", qualities[2] - max(qualities[:2]), ">", 0)


async def seconds_to_recover(link, original, folder):
    """A camera writes a frame every second. The link is cut for ten of them."""
    seen = {}

    async def watch():
        async with aclosing(stillwire.follow(f"{SERVER}/")) as frames:
            async for frame in frames:
                if frame.complete:
                    seen.setdefault(frame.name, time.monotonic())

    watching = asyncio.create_task(watch())
    for number in range(13):
        await asyncio.to_thread(ImageChops.offset(original, 8 * number).save, folder / f"{number}.jpg", quality=90)
        await asyncio.sleep(1)
        if number == 2:
            link.set_outage(True)
    link.set_outage(False)
    mended = time.monotonic()
    await asyncio.sleep(3)
    watching.cancel()
    assert "2.jpg" in seen and not seen.keys() & {f"{number}.jpg" for number in range(3, 12)}, seen
    return seen["12.jpg"] - mended


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="about 768×512")
    path = parser.parse_args().picture
    original = Image.open(path).convert("RGB")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        once, _ = multicast(path, original, folder / "once", "--loss", "5%")
        repeated, complete = multicast(path, original, folder / "repeat", "--loss", "5%", "--repeat", "--duration", "4")
        table(
            "Multicast, planned for 5% loss",
            ("", *(f"{loss:.0%}" for loss in LOSSES)),
            [("once", *once), ("--repeat", *repeated)],
        )
        target("least dB gained with less loss", min(once[0] - once[1], once[1] - once[2]), ">", 0)
        target("dB above a flat picture at 50% loss", once[2] - psnr(original, flat_picture(original)), ">", 3)
        target("listeners complete under --repeat", sum(complete), "==", 3)
        merged_captures(original, folder)
        times = []
        for attempt in range(3):
            (camera := folder / f"camera{attempt}").mkdir()
            with (
                emulated_link(20e6, 0.05) as link,
                daemon(camera, listen=f"{SERVER}:7420", prefix=link.server.prefix),
                link.client.entered(),
            ):
                times.append(run(seconds_to_recover(link, original, camera)))
        target("seconds from the end of a 10 s outage to the newest picture, worst of 3", max(times), "<=", 1)
    finish()


if __name__ == "__main__":
    main()
