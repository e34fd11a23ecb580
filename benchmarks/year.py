"""A camera's year in virtual time: a picture every 15 minutes on 50 MB a month, through outages and power cuts.

The camera, the link and the inbox are the real ones. Coding and decoding are replaced by streams of random bytes.
"""

import argparse
import asyncio
import hashlib
import os
import random
import sys
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from harness import finish, process_figure, table, target
from PIL import Image

import stillwire
from stillwire.common.j2k.layout import Layout
from stillwire.common.links import dialling
from stillwire.common.links.address import parse_address
from stillwire.common.pictures.picture import Descriptor, Rendered
from stillwire.common.protection.channel import Channel
from stillwire.common.schemes.layered_stream import Head
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.offer import Note
from stillwire.pushing import new_upload
from stillwire.receiver.display.renderer import Renderer
from stillwire.receiver.inbox import store
from stillwire.sender.push import meter
from stillwire.sender.push.coding import Coded
from stillwire.sender.sources.capture import Capture
from stillwire.sender.sources.jobs import Pool
from stillwire.sender.transfer.payload import Payload
from stillwire.simulation.relay import Relay

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from virtual_time import in_virtual_time

DAY, INTERVAL, BUDGET, UDP_BYTES = 86_400, 900, 50_000_000, 28
START = datetime(2027, 1, 1, tzinfo=UTC).timestamp()
SIZES = 18, 19, 20, 20, 20, 20, 18, 14, 10, 9, 9, 9  # kB, by month: at first more than the budget allows
DESCRIPTOR, TINY = Descriptor(8, 8, "L"), Image.new("L", (8, 8))
HEAD = Head(DESCRIPTOR, Layout(8, 8, "L", 1), 1).to_bytes()


async def coded(pool, slow, function, file, *_):
    data = Path(file.version.path).read_bytes()
    stream = HEAD + random.Random(data).randbytes(int.from_bytes(data[8:12]))
    note = Note(pixels=64, other_bytes=len(HEAD))
    return Coded(Payload.from_stream(stream), len(stream), hashlib.sha256(data).digest(), note, (), False)


async def rendered(renderer, received, *_):
    return Rendered(TINY, DESCRIPTOR, not received.missing, received.size - len(HEAD))


async def unrestored(renderer, plain, *_):
    return plain


async def at_once(function, *arguments, **keywords):
    """Handing work to a thread and back would be half of the run."""
    return function(*arguments, **keywords)


class World:
    def __init__(self, folder, seed):
        self.folder, self.rng, self.began = folder, random.Random(seed), time.monotonic()
        self.booted, self.clock_error, self.is_cut, self.taken = self.began, 0.0, False, 0
        self.spent, self.events, self.months, self.upload, self.shoot = Counter(), Counter(), [], None, None

    @property
    def now(self):
        return START + time.monotonic() - self.began

    @property
    def month(self):
        return time.gmtime(self.now)[:2]

    def count(self, datagram, upward):
        self.spent[self.month] += len(datagram) + UDP_BYTES
        return self.is_cut

    def start_capture(self, folder, listeners):
        def shoot():
            self.taken += 1
            size = 1000 * SIZES[self.month[1] - 1] + self.rng.randrange(-2000, 2000)
            folder.mkdir(parents=True, exist_ok=True)
            (path := folder / f"{self.taken}.png").write_bytes(
                b"\x89PNG\r\n\x1a\n" + size.to_bytes(4) + self.rng.randbytes(99)
            )
            listeners.on_file(path)

        self.shoot = shoot

    async def camera(self, port):
        """The power fails every nine days or so, in the middle of a picture. The clock then starts at 1970."""
        flags = {"every": INTERVAL, "budget": f"{BUDGET}/month", "delete_delivered": True, "newest_first": True}
        while True:
            to, key = parse_address(f"127.0.0.1:{port}"), self.folder / "key"
            self.upload = new_upload(["http://127.0.0.1:9/"], to, True, name="cam", key_file=key, **flags)
            running = asyncio.create_task(self.upload.run())
            try:
                await asyncio.sleep(60)
                for _ in range(1 + round(self.rng.expovariate(INTERVAL / (9 * DAY)))):
                    await asyncio.sleep(INTERVAL - self.now % INTERVAL)
                    assert not running.done(), running.result()
                    if self.shoot:
                        self.shoot()
                await asyncio.sleep(self.rng.uniform(0, 4))
            finally:
                await cancel(running)
            self.events["power cuts"] += 1
            await asyncio.sleep(self.rng.uniform(60, DAY / 4))
            self.booted, self.clock_error = time.monotonic(), -self.now

    async def outages(self):
        while True:
            await asyncio.sleep(self.rng.expovariate(1 / (12 * DAY)))
            self.is_cut, days = True, 7 if self.events["outages"] % 5 == 1 else min(7, self.rng.expovariate(1))
            self.events.update({"outages": 1, "days without a link": days})
            await asyncio.sleep(days * DAY)
            self.is_cut = False

    async def clock_jumps(self):
        while True:
            await asyncio.sleep(self.rng.expovariate(1 / (7 * DAY)))
            self.clock_error = self.rng.choice([0, 0, self.rng.uniform(-400, 400) * DAY])
            self.events["clock jumps"] += 1

    def note_month(self, month):
        state = self.folder / "state/stillwire"
        own = sum(path.stat().st_size for path in state.glob("*.db"))
        files, memory = len(list(state.glob("queue/*/*"))), process_figure(os.getpid(), "VmRSS")
        row = month[1], self.spent[month] / BUDGET, self.upload.unfinished, "yes" * self.is_cut, files, own // 1000
        self.months.append((*row, memory // 10**6))
        print(self.months[-1], file=sys.stderr)


@in_virtual_time
async def live(folder, days, seed):
    os.environ["XDG_STATE_HOME"], world = str(folder / "state"), World(folder, seed)
    create_key_file(folder / "key")
    with (
        patch.object(Pool, "run", coded),
        patch.object(asyncio, "to_thread", at_once),
        patch.multiple(Renderer, render=rendered, restore=unrestored),
        patch.object(Capture, "start", lambda _, *given: world.start_capture(*given)),
        patch.object(dialling, "_WATCH_SECONDS", DAY),
        patch.object(meter, "uptime", lambda: time.monotonic() - world.booted),
        patch.object(time, "time", lambda: max(0.0, world.now + world.clock_error)),
        patch.object(store, "time", SimpleNamespace(time=lambda: world.now)),
    ):
        inbox = stillwire.Sender(port=0, inbox=folder / "inbox", key_file=folder / "key", inbox_min_free=1)
        async with inbox, Relay(inbox.port, Channel(0.01), 0.6, bit_rate=256_000) as relay:
            relay.drop, camera = world.count, asyncio.create_task(world.camera(relay.port))
            troubles = asyncio.create_task(world.outages()), asyncio.create_task(world.clock_jumps())
            for day in range(days):
                month = world.month
                await asyncio.sleep(START + (day + 1) * DAY + 1 - world.now)
                assert not camera.done(), camera.result()
                if world.month != month or day == days - 1:
                    world.note_month(month)
            await cancel(*troubles)
            world.is_cut = False
            await asyncio.sleep(DAY)
            await asyncio.sleep(1.5 * INTERVAL - world.now % INTERVAL)
            await cancel(camera)
    header = "month", "share of the budget", "pictures waiting", "ends in an outage", "files on the card", "kB of state"
    events = ", ".join(f"{count:.0f} {name}" for name, count in world.events.items())
    table(f"{world.taken} pictures, {events}", (*header, "MB of memory, with the inbox's"), world.months)
    target("the most of a month's budget", max(row[1] for row in world.months), "<=", 1)
    target(
        "the least, with pictures waiting", min((row[1] for row in world.months if row[2] > 1), default=1), ">=", 0.9
    )
    target("pictures without a preview", world.taken - len(os.listdir(folder / "inbox/cam")), "==", 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        live(Path(folder), args.days, args.seed)
    finish()


if __name__ == "__main__":
    main()
