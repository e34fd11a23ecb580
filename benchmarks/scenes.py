"""Fixed cameras: the bytes that references save, ghosts, drift, and what predicting costs."""

import argparse
import asyncio
import io
import multiprocessing
import os
import random
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path

import av
import numpy as np
from harness import STILLWIRE, background, finish, pictures, process_figure, table, target
from perceptual import MEASURES, bytes_over, curve, geometric_mean, scores
from PIL import Image, ImageDraw, ImageFont

from stillwire.common.errors import NothingToShowError
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.references.store import ReferenceStore
from stillwire.common.schemes.in_order import code_in_order
from stillwire.common.schemes.predicted import Basis, code_on
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.stream import PartialStream
from stillwire.receiver.storage.marks import read_mark
from stillwire.simulation.relay import Relay

SCENES, SIZES, JUDGED, GOALS = ("city", "marsh", "yard"), (2000, 8000, 30_000), 8000, (0.68, 0.72)
HEAD_BYTES, UDP_BYTES = 25, 28  # of a stream, which its mark does not count; and of a datagram
CUTS, TRIALS, AV1_QUALITY = (800, 1000, 1600, 2600, 4500, None), 12, 46
PARTS = ("bytes", "wire", "unrelated", "ghosts", "drift", "cost")


def rgb(path):
    return Image.open(path).convert("RGB")


@contextmanager
def site():
    """A folder, the port of a real inbox in it, and a camera's command."""
    with tempfile.TemporaryDirectory() as folder:
        create_key_file(key := Path(folder, "key"))
        serve = [*STILLWIRE, "serve", "--inbox", Path(folder, "inbox"), "--listen", "127.0.0.1:0", "--key-file", key]
        with background(serve, r"serving .* on \S+:(\d+) ") as inbox:

            def put(port, *arguments):
                command = [*STILLWIRE, "put", "--name=cam", "--key-file", key, f"--to=127.0.0.1:{port}", *arguments]
                environment = os.environ | {"XDG_STATE_HOME": folder}
                subprocess.run(list(map(str, command)), check=True, capture_output=True, env=environment)

            yield Path(folder, "inbox/cam"), int(inbox.match[1]), put


def through_an_inbox(paths, size, how):
    """A row for each picture: its bytes, then its scores."""
    with site() as (stored, port, put):
        for batch in [[path] for path in paths] if how == "one run each" else [paths]:
            put(port, f"--size={size}", *batch, *["--no-reference"] * (how == "no references"))
        saved = [stored / path.with_suffix(".png").name for path in paths]
        sizes = (read_mark(each).grade.coded_bytes + HEAD_BYTES for each in saved)
        return [(size, *scores(rgb(path), rgb(each))) for size, path, each in zip(sizes, paths, saved, strict=True)]


def as_av1(paths):
    """libaom without look-ahead, at one quality."""
    flags = f"-c:v libaom-av1 -crf {AV1_QUALITY} -lag-in-frames 0 -cpu-used 6 -pix_fmt yuv420p -f ivf -".split()
    coded = subprocess.run(
        ["ffmpeg", "-f", "image2pipe", "-i", "-", *flags],
        input=b"".join(map(Path.read_bytes, paths)),
        capture_output=True,
        check=True,
    )
    with av.open(io.BytesIO(coded.stdout)) as clip:
        packets = list(clip.demux())
        frames = [frame.to_image() for packet in packets for frame in packet.decode()]
    return [(each.size, *scores(rgb(path), frame)) for path, each, frame in zip(paths, packets, frames, strict=False)]


def avif_curve(path):
    return curve(rgb(path), "AVIF")


def against_avif(scenes, pool):
    ways = {f"{size // 1000} kB": partial(through_an_inbox, size=size, how="one run each") for size in SIZES}
    for how in ("as one backlog", "no references"):
        ways[f"{JUDGED // 1000} kB, {how}"] = partial(through_an_inbox, size=JUDGED, how=how)
    ways["AV1 video"], rows = as_av1, {}
    curves = {name: list(pool.map(avif_curve, scenes[name])) for name in SCENES}
    jobs = {(label, name): pool.submit(way, scenes[name]) for label, way in ways.items() for name in SCENES}
    for label in ways:
        each = [
            geometric_mean(
                [bytes_over([row], own)[0] for row, own in zip(jobs[label, name].result(), curves[name], strict=True)]
            )
            for name in SCENES
        ]
        mean_bytes = np.mean([row[0] for name in SCENES for row in jobs[label, name].result()])
        rows[label] = (label, round(mean_bytes), *(one[0] for one in each), *geometric_mean(each))
    table(
        "Bytes over AVIF stills'", ("", "bytes", *(f"{name}, SSIMULACRA2" for name in SCENES), *MEASURES), rows.values()
    )
    for measure, value, goal in zip(MEASURES, rows[f"{JUDGED // 1000} kB"][-3:], GOALS, strict=False):
        target(f"bytes over AVIF's by {measure}", value, "<=", goal)


async def wire_bytes(paths, rtt):
    with site() as (_, port, put):
        async with Relay(port, Channel(0), rtt) as relay:
            totals = []
            relay.drop = lambda datagram, upward: totals.append(totals.pop() + len(datagram) + UDP_BYTES)
            for path in paths:
                totals.append(0)
                await asyncio.to_thread(put, relay.port, f"--size={JUDGED}", path)
    return np.divide(totals, JUDGED)


def wire(paths):
    rows = [(f"{rtt:g} s", *asyncio.run(wire_bytes(paths[:5], rtt))) for rtt in (0.0, 0.6, 2.0)]
    table("All bytes of a put over --size", ("round trip", "first contact", *range(2, 6)), rows)
    target("the worst at first contact", max(row[1] for row in rows), "<=", 1.25)
    target("the worst later", max(max(row[2:]) for row in rows), "<=", 1.25)


def unrelated(paths):
    async def cost(*flags):
        with site() as (stored, port, put):
            async with Relay(port, Channel(0)) as relay:
                for path in paths:
                    await asyncio.to_thread(put, relay.port, f"--size={JUDGED}", path, *flags)
            return relay.bytes_in.total(), [rgb(stored / path.name).tobytes() for path in paths]

    (ours, shown), (plain, plainly_shown) = asyncio.run(cost()), asyncio.run(cost("--no-reference"))
    target("unrelated photographs that come out otherwise", sum(map(bytes.__ne__, shown, plainly_shown)), "==", 0)
    target("their bytes over those of --no-reference", ours / plain, "<=", 1.02)


class Chain:
    def __init__(self, size=JUDGED):
        self.spec, self.store, self.count = Spec(size=size, tune="looks"), ReferenceStore(None), 0

    def send(self, source):
        """The stream, and what decodes it."""
        self.count, basis = self.count + 1, Basis(tuple(self.store.held()))
        sent = code_on(basis, image_in.load(source, self.spec), self.spec, self.count.to_bytes(8))
        self.store.keep(sent.reference, "a")
        return sent.coded.stream, basis

    def alone(self, source):
        return code_in_order(image_in.load(source, self.spec), self.spec).stream, Basis()


def shown(stream, basis, end=None):
    (received := PartialStream(1, len(stream))).add(0, stream[:end])
    try:
        return render(received, predictor=basis).image
    except NothingToShowError:
        return None


def change(images, quarter, rng, things):
    """Something comes, leaves or ticks in the last of them. Returns which, and its box."""
    kind, width = rng.choice(["comes", "leaves"] * 2 + ["clock"]), round(12 * (200 / 12) ** rng.random())
    size, font = (width, max(12, round(width * rng.uniform(0.6, 1)))), ImageFont.load_default(rng.randint(12, 40))
    size, half = font.getbbox("00:00")[2:] if kind == "clock" else size, np.floor_divide(images[0].size, 2)
    left, top = (
        int(at * side + rng.randrange(side - own)) for at, side, own in zip(divmod(quarter, 2), half, size, strict=True)
    )
    box, minute, corner = (left, top, left + size[0], top + size[1]), rng.randrange(50), rng.randrange(300)
    thing = rgb(rng.choice(things)).crop((corner, corner, corner + 200, corner + 200)).resize(size)
    for number, image in enumerate(images):
        if kind == "clock":
            ImageDraw.Draw(image).rectangle(box, "black")
            ImageDraw.Draw(image).text((left, top), f"12:{minute + number:02}", "white", font)
        elif (image is images[-1]) == (kind == "comes"):
            image.paste(thing, box)
    return kind, box


def gains(image, ours, theirs, boxes):
    """In dB, for each box and cut. Where nothing is shown yet, there is no ghost."""
    pairs = [(shown(*ours, end), shown(*theirs, end)) for end in CUTS]
    return [
        [psnr(image.crop(box), a.crop(box)) - psnr(image.crop(box), b.crop(box)) if a else np.nan for a, b in pairs]
        for box in boxes
    ]


def pasted(things, paths, seed):
    rng, chain = random.Random(f"{paths[0].parent.name} {seed}"), Chain()
    last = rng.randrange(3, len(paths))
    images = [rgb(path) for path in paths[last - 2 : last + 1]]
    kinds, boxes = zip(*(change(images, quarter, rng, things) for quarter in range(4)), strict=True)
    *_, ours = map(chain.send, images)
    return list(zip(kinds, gains(images[-1], ours, chain.alone(images[-1]), boxes), strict=True))


def moving_animal(paths):
    """In the box of all that differs much from the picture before."""
    chain, images, found = Chain(), list(map(rgb, paths)), []
    chain.send(images[0])
    for before, image in pairwise(images):
        moved = np.abs(np.asarray(image.convert("L"), int) - before.convert("L")) > 100
        moved[: len(moved) // 10] = False  # its clock
        box = Image.fromarray(moved).getbbox()
        found += gains(image, chain.send(image), chain.alone(image), [box] if box else [])
    return found


def ghosts(scenes, things, pool):
    trials = [pool.submit(pasted, things, paths, seed) for paths in scenes.values() for seed in range(TRIALS)]
    found = [each for trial in trials for each in trial.result()] + [
        ("trap", each) for each in moving_animal(scenes["trap"])
    ]
    rows = []
    for kind in ("comes", "leaves", "clock", "trap"):
        values = np.array([each for its, each in found if its == kind])
        counts = len(values), int(np.isfinite(values).sum()), int((values < -1).sum())
        rows.append((kind, *counts, np.nanmean(values), np.nanmin(values)))
    table("In the changed area: dB over no references", ("", "areas", "cuts", "over 1 dB worse", "mean", "worst"), rows)
    target("the worst cut", min(row[-1] for row in rows), ">=", -1)


def drift(paths):
    """There and back through the scene, with new noise each time, so that no picture is ever seen twice."""
    images, chain, rng = [rgb(path).reduce(2) for path in paths], Chain(JUDGED // 4), np.random.default_rng(0)
    order, values = images + images[-2:0:-1], []
    for _ in range(1 + 1000 // len(order)):
        for image in order:
            noisy = Image.fromarray(rng.normal(np.asarray(image), 2).round().clip(0, 255).astype(np.uint8))
            chain.send(noisy)
            values.append(psnr(image, Image.fromarray(np.dstack(chain.store.held()[0].channels()))))
    rounds = np.reshape(values, (-1, len(order))).mean(axis=1)
    table(f"PSNR over {len(values)} pictures", ("second round", "middle", "last"), [rounds[[1, len(rounds) // 2, -1]]])
    target("dB lost from the second round to the last", rounds[1] - rounds[-1], "<=", 0.1)


def coding_cost(paths, size, folder):
    """In a process of its own: the least seconds, and the peak memory. With a store's `folder`, as a camera codes."""
    chain, times = Chain(size), []
    chain.store = ReferenceStore(folder)
    for path in paths:
        started = time.perf_counter()
        chain.send(path) if folder else chain.alone(path)
        times.append(time.perf_counter() - started)
    return min(times[3:]), process_figure(os.getpid(), "VmHWM") / 1e6


def cost(scenes, large):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        whole, lit = rgb(large).resize((4000, 3000)), []
        for number in range(5):
            lit.append(Path(folder, f"{number}.jpg"))
            whole.point(lambda value, gain=1 - number / 30: gain * value).rotate(0, translate=(number, 0)).save(lit[-1])
        cases = [(name, scenes[name][:9], JUDGED) for name in SCENES] + [("12 megapixels", lit, 100_000)]
        for name, paths, size in cases:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as alone:
                ours, plain = alone.map(partial(coding_cost, paths, size), (Path(folder, name), None))
            rows.append((name, ours[0] / plain[0], round(ours[1]), round(plain[1])))
    table("Coding, with the sender's own decoding", ("", "time over a picture alone", "peak MB", "alone"), rows)
    target("time over a picture alone", max(row[1] for row in rows), "<=", 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, help=f"has folders of JPEG files: {', '.join(SCENES)} and trap")
    parser.add_argument("photographs", type=Path, help="a folder of unrelated PNG files")
    parser.add_argument("large", type=Path, help="a photograph of 8 megapixels or more")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    scenes = {name: sorted((args.scenes / name).glob("*.jpg")) for name in (*SCENES, "trap")}
    with ProcessPoolExecutor() as pool:
        parts = {
            "bytes": lambda: against_avif(scenes, pool),
            "wire": lambda: wire(scenes["yard"]),
            "unrelated": lambda: unrelated(pictures(args.photographs)),
            "ghosts": lambda: ghosts(scenes, pictures(args.photographs), pool),
            "drift": lambda: drift(scenes["city"]),
            "cost": lambda: cost(scenes, args.large),
        }
        for part in args.parts:
            parts[part]()
    finish()


if __name__ == "__main__":
    main()
