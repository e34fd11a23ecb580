"""Fetches that are cut and run again, larger sizes, and following through fades. Needs root."""

import argparse
import asyncio
import json
import subprocess
import tempfile
import time
from contextlib import aclosing, contextmanager
from pathlib import Path

from harness import STILLWIRE, background, daemon, finish, table, target
from network import SERVER, emulated_link

import stillwire
from stillwire.common.system.runtime import run

SIZE, BIT_RATE, RTT = 49_152, 32_000, 0.6
MOST_PASSES = 8


@contextmanager
def served(picture, *shape, sizes=(SIZE,)):
    """A link, and the start of a `get` command for it, with a cache folder of its own."""
    with (
        emulated_link(*shape, queue=20) as link,
        daemon(picture.parent, listen=f"{SERVER}:7420", prefix=link.server.prefix),
        tempfile.TemporaryDirectory() as folder,
    ):
        with link.server.entered():
            for size in sizes:
                run(stillwire.fetch(f"{SERVER}/{picture.name}", size=size, restore=False, fresh=True))
        link.counts()
        get = ["env", f"XDG_CACHE_HOME={folder}", *STILLWIRE, "get", f"{SERVER}/{picture.name}", "--no-restore"]
        yield link, [*link.client.prefix, *get, "--json", "-o", f"{folder}/out.png"]


def passes(picture, loss, ending):
    """Each pass lasts a round trip, and the time that the link needs for a third of the picture."""
    seconds = RTT + 8 * SIZE / 3 / BIT_RATE / (1 - loss)
    offered = 0
    with served(picture, BIT_RATE, RTT, loss) as (link, get):
        for count in range(1, MOST_PASSES + 1):  # noqa: B007 - it is the result
            flags = ["--deadline", seconds] if ending == "deadline" else ["--timeout", 3]
            with background([*get, "--size", SIZE, *flags], stdout=subprocess.PIPE) as process:
                while ending != "deadline" and not link.peek()["up"]:
                    time.sleep(0.01)
                try:
                    process.wait(None if ending == "deadline" else seconds)
                except subprocess.TimeoutExpired:
                    link.set_outage(ending == "fade")
                    if ending == "fade":
                        process.wait()
            time.sleep(8)  # until the sender has stopped, and the queue is empty
            link.set_outage(False)
            offered += link.counts()["udp offered"]
            if process.returncode == 0:
                break
    return count, offered * (1 - loss) / SIZE


def larger_size(picture):
    with served(picture, 256_000, RTT) as (link, get):
        subprocess.run([*get, "--size", "20000"], check=True, capture_output=True)
        link.counts()
        result = json.loads(subprocess.check_output([*get, "--size", str(SIZE)]))
        offered = link.counts()["udp offered"]
    assert result["complete"]
    target("20 kB, then 48 KiB: bytes down over the difference", offered / (SIZE - 20_000), "<=", 1.15)


async def through_fades(link):
    async def fade():
        while True:
            for cut in (False, True):
                link.set_outage(cut)
                await asyncio.sleep(3)

    fading, started = asyncio.create_task(fade()), time.monotonic()
    async with aclosing(stillwire.follow(f"{SERVER}/", size=100_000, restore=False)) as frames, asyncio.timeout(60):
        assert (await anext(frames)).complete
        fading.cancel()
        return time.monotonic() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="about 768×512")
    picture = parser.parse_args().picture
    rows = [(e, f"{loss:.0%}", *passes(picture, loss, e)) for e in ("deadline", "fade", "kill -9") for loss in (0, 0.1)]
    table("Passes that each carry a third", ("cut by", "loss", "passes", "bytes down × (1 − loss) / size"), rows)
    for ending, loss, count, spent in rows:
        target(f"cut by {ending}, {loss} loss: passes", count, "<=", 4)
        target(f"cut by {ending}, {loss} loss: bytes", spent, "<=", 1.25)
    larger_size(picture)
    with served(picture, 200_000, 0.1, sizes=()) as (link, _), link.client.entered():
        seconds = run(through_fades(link))
    target("following 100 kB at 200 kbit/s, 3 s up and 3 s down: seconds", seconds, "<=", 15)
    finish()


if __name__ == "__main__":
    main()
