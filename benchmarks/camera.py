"""Field cameras: a push through a NAT with outages and kills, a mirror beside rsync, many cameras, a large folder.

Needs root, nftables and rsync.
"""

import argparse
import asyncio
import os
import random
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, aclosing
from pathlib import Path
from statistics import median

from harness import STILLWIRE, background, cpu_seconds, daemon, finish, pictures, table, target
from network import SERVER, emulated_link
from PIL import Image

import stillwire
from stillwire.common.protection.channel import Channel
from stillwire.common.system.runtime import run
from stillwire.common.wire.key_file import create_key_file
from stillwire.receiver.storage.marks import read_mark
from stillwire.simulation.relay import Relay

SIZE, BIT_RATE, RTT, LOSS = 10_000, 64_000, 0.6, 0.1
QUIET = {"stdout": subprocess.DEVNULL}


def fill(folder, kodak, count):
    """With different crops, in two subfolders."""
    rng, images = random.Random(0), [Image.open(path).convert("RGB") for path in kodak]
    for number in range(count):
        image, path = images[number % len(images)], folder / f"day{number % 2}/{number:03}.jpg"
        left, top = rng.randrange(image.width - 480), rng.randrange(image.height - 360)
        path.parent.mkdir(parents=True, exist_ok=True)
        image.crop((left, top, left + 480, top + 360)).save(path, quality=92)


def counts(folder):
    """How many pictures can be seen, and how many are complete."""
    marks = list(filter(None, map(read_mark, folder.rglob("*.png"))))
    return len(marks), sum(mark.grade.complete for mark in marks)


async def push(work, kodak, count):
    """Something goes wrong every 12 s on average. The NAT is a relay on the camera's side of the link."""
    fill(work / "camera", kodak, count)
    create_key_file(work / "key")
    rng, events, started = random.Random(1), [], time.monotonic()
    with emulated_link(BIT_RATE, RTT, LOSS, queue=20) as link, ExitStack() as serving, ExitStack() as pushing:
        with link.client.entered():
            nat = await Relay(7420, Channel(0), host=SERVER).__aenter__()
            serve = [*link.server.prefix, *STILLWIRE, "serve", "--inbox", work / "inbox", "--listen", SERVER]
            put = [*STILLWIRE, "put", work / "camera", "--watch", "--to", f"127.0.0.1:{nat.port}", "--size", SIZE]

            def restart(stack, command):
                stack.close()
                stack.enter_context(background([*command, "--key-file", work / "key"], **QUIET))

            restart(serving, serve)
            restart(pushing, put)
            next_event = started + 10
            while counts(work / "inbox")[1] < count and time.monotonic() < started + 6 * count + 60:
                await asyncio.sleep(1)
                if time.monotonic() > next_event:
                    events.append(("new port", "outage", "camera killed", "inbox killed")[len(events) % 4])
                    await asyncio.sleep(rng.random())
                    if events[-1] == "new port":
                        nat.rebind()
                    elif events[-1] == "outage":
                        link.set_outage(True)
                        await asyncio.sleep(rng.uniform(2, 10))
                        link.set_outage(False)
                    else:
                        restart(*((pushing, put) if events[-1] == "camera killed" else (serving, serve)))
                    next_event = time.monotonic() + rng.expovariate(1 / 12)
            await nat.__aexit__()
        seen, complete = counts(work / "inbox")
        spent, least = link.counts(), count * SIZE / (1 - LOSS)
    row = time.monotonic() - started, len(events), spent["up"] / least, spent["udp offered"] / least
    table(f"Pushing {count} pictures", ("seconds", "mishaps", "camera's bytes / least", "inbox's bytes / least"), [row])
    target("pictures complete", complete, "==", count)
    target("files", seen, "==", count)
    target("the camera's IP bytes over size / (1 − loss)", row[2], "<=", 1.3)
    target("the same with the inbox's bytes too", row[2] + row[3], "<=", 1.3)


def mirror(work, kodak, seeds):
    fill(work / "served", kodak, 50)
    for path in (work / "served").rglob("*.jpg"):
        (copy := work / "plain" / path.relative_to(work / "served")).parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(os.urandom(SIZE))
    (work / "rsyncd.conf").write_text(f"uid = root\nuse chroot = no\ntimeout = 120\n[plain]\npath = {work}/plain\n")
    with ExitStack() as stack:
        runs = [
            {name: start_mirror(stack, work, name, seed) for name in ("stillwire", "rsync")} for seed in range(seeds)
        ]
        while any(process.poll() is None for pair in runs for process in pair.values()):
            time.sleep(0.25)
            for process in (process for pair in runs for process in pair.values()):
                if process.seen is None and len(list(process.folder.rglob("[0-9]*.[pj][np]g"))) == 50:
                    process.seen = time.monotonic() - process.started
                if process.ended is None and process.poll() is not None:
                    process.ended = time.monotonic() - process.started
                    assert not process.returncode
    seen, ours, theirs = (
        median(getattr(pair[name], moment) or 0 for pair in runs)
        for name, moment in (("stillwire", "seen"), ("stillwire", "ended"), ("rsync", "seen"))
    )
    table("Mirroring 50 pictures, median seconds", ("all can be seen", "complete", "rsync"), [(seen, ours, theirs)])
    target("all can be seen, over rsync's time", seen / theirs, "<=", 0.2)
    target("complete, over rsync's time", ours / theirs, "<=", 1)


def start_mirror(stack, work, name, seed):
    """rsync talks to its daemon, which spares it SSH's handshake."""
    link, folder = (
        stack.enter_context(emulated_link(BIT_RATE, RTT, LOSS, 20, seed=seed, label=f"{name}{seed}")),
        work / f"{name}{seed}",
    )
    if name == "rsync":
        serve = ["rsync", "--daemon", "--no-detach", f"--config={work}/rsyncd.conf", "--log-file=/dev/stderr"]
        stack.enter_context(background([*link.server.prefix, *serve], stdin=subprocess.DEVNULL))
        time.sleep(0.3)
        command = ["rsync", "-a", f"rsync://{SERVER}/plain/", folder]
    else:
        stack.enter_context(daemon(work / "served", listen=f"{SERVER}:7420", prefix=link.server.prefix))
        command = [
            "env",
            f"XDG_CACHE_HOME={folder}.cache",
            *STILLWIRE,
            "get",
            f"{SERVER}/",
            "--size",
            SIZE,
            "-o",
            folder,
        ]
    process = stack.enter_context(background([*link.client.prefix, *command], **QUIET))
    process.folder, process.started, process.seen, process.ended = folder, time.monotonic(), None, None
    return process


async def many_cameras(work, kodak):
    fill(work / "camera", kodak, 300)
    for number, path in enumerate(sorted((work / "camera").rglob("*.jpg"))):
        (work / f"cameras/{number % 100}").mkdir(parents=True, exist_ok=True)
        path.rename(work / f"cameras/{number % 100}/{number // 100}.jpg")
    with daemon(work / "camera", "--inbox", work / "inbox") as serving:
        async with Relay(serving.port, Channel(LOSS), 0.1) as relay:
            to, started = f"127.0.0.1:{relay.port}", time.monotonic()
            await asyncio.gather(
                *(stillwire.put(work / f"cameras/{n}", to, name=f"cam{n}", size=SIZE) for n in range(100))
            )
    target(
        f"complete, of 300 from 100 cameras at once, in {time.monotonic() - started:.0f} s",
        counts(work / "inbox")[1],
        "==",
        300,
    )


async def watch(work, files):
    """Returns the idle CPU shares of a followed sender and of `send --watch`, and the median delay to a new frame."""
    (folder := work / str(files)).mkdir()
    Image.new("L", (16, 16)).save(folder / "0.png")
    for number in range(1, files):
        shutil.copyfile(folder / "0.png", folder / f"{number}.png")
    send = [*STILLWIRE, "send", folder, "--watch", "--skip-existing", "--to", "127.0.0.1:9", "--rate", "1Mbit"]
    with daemon(folder) as serving, background(send, **QUIET) as sending:
        async with aclosing(stillwire.follow(f"127.0.0.1:{serving.port}/", restore=False)) as frames:
            await anext(frames)
            waiting, delays = asyncio.ensure_future(anext(frames)), []
            await asyncio.sleep(5)
            before = [cpu_seconds(process.pid) for process in (serving, sending)]
            await asyncio.sleep(30)
            shares = [
                100 * (cpu_seconds(p.pid) - spent) / 30 for p, spent in zip((serving, sending), before, strict=True)
            ]
            for number in range(21):
                Image.new("L", (16, 16), 10 + number).save(folder / f"new{number}.png")
                written = time.monotonic()
                await waiting
                delays.append(time.monotonic() - written)
                waiting = asyncio.ensure_future(anext(frames))
                await asyncio.sleep(0.2 + number / 300)
            waiting.cancel()
            await asyncio.wait([waiting])
    return files, *shares, 1000 * median(delays)


async def watching(work):
    few, many = rows = await asyncio.gather(watch(work, 20), watch(work, 20_000))
    table("Watching", ("files", "followed sender, % of a core", "send --watch, % of a core", "new frame, ms"), rows)
    target("idle per cent of a core with 20,000 files", max(many[1:3]), "<=", 1)
    target("delay with 20,000 files over that with 20", many[3] / few[3], "<=", 1.25)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--only", nargs="+", default=["watching", "cameras", "mirror", "push"])
    parser.add_argument("--pushed", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    kodak = pictures(args.kodak)
    parts = {
        "watching": lambda work: run(watching(work)),
        "cameras": lambda work: run(many_cameras(work, kodak)),
        "mirror": lambda work: mirror(work, kodak, args.seeds),
        "push": lambda work: run(push(work, kodak, args.pushed)),
    }
    for name in args.only:
        with tempfile.TemporaryDirectory() as work:
            parts[name](Path(work))
    finish()


if __name__ == "__main__":
    main()
