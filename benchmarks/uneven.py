"""Time and bytes against kernel TCP on links that deliver in bunches. Needs root."""

import argparse
import asyncio
import json
import math
import multiprocessing
import random
import re
import tempfile
import time
import urllib.request
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import race_peers
from harness import daemon, finish, table, target
from network import CLIENT, SERVER, Shape, emulated_link
from PIL import Image

import stillwire
from stillwire.common.system.runtime import run
from stillwire.common.wire.key_file import create_key_file
from stillwire.simulation import uneven_links as families
from stillwire.simulation.capacity import read_capacity

SIZE, LANES, DEEP_QUEUE_SECONDS, CUT_OFF = 100_000, 28, 3, 240
TCPS, VISITS = ("cubic", "bbr"), ("first contact", "return visit")
RTT_OF_TRACES, EARLIER_SECONDS = 0.12, 31.7
METRICS = "127.0.0.1:9420"


class Cell(NamedTuple):
    link: families.UnevenLink
    queue: int
    size: int = SIZE
    loss: float = 0.0

    @property
    def key(self):
        start = getattr(self.link.down, "start", 0)
        return f"{self.link.name}|{start:.3f}|{self.queue}|{self.size}|{self.loss}"

    def shape(self, link=None):
        link = link or self.link
        return Shape(link.down, link.up, link.rtt, self.loss, self.queue)


class Score(NamedTuple):
    seconds: float
    down: int  # IP bytes offered toward the receiver
    up: int
    overflow: int  # of `down`, dropped at the queue


def links(traces, starts, size):
    for path in sorted(traces.glob("*.down")):
        down, up = read_capacity(path), read_capacity(path.with_suffix(".up"))
        for thinning in (1, 6, 20):
            for start in starts:
                yield families.recorded(path.stem, down, up, thinning, start, RTT_OF_TRACES)
    for shape in ((2e6, 0.02, 0.06), (1e6, 0.04, 0.1), (350e3, 0.09, 0.7), (500e3, 0.16, 0.2), (100e3, 0.32, 0.3)):
        yield families.slotted(*shape)
    yield families.slotted(200e3, 0.64, 0.6)
    yield families.bunched(96e3, 3000, 0.5)
    yield families.bunched(1e6, 12_000, 0.1)
    yield families.bunched_back(1e6, 0.1, 0.1)
    yield families.bunched_back(300e3, 0.4, 0.3)
    yield families.stepped(1e6, 0.1, 0.15, size)
    yield families.stepped(100e3, 10, 0.3, size)


def cells(traces, starts, part):
    if part == "clean":
        for link in links(traces, starts, SIZE):
            yield from (Cell(link, queue) for queue in (10, 25, max(60, link.packets_in(DEEP_QUEUE_SECONDS))))
    elif part == "lossy":
        yield from (Cell(link, 25, loss=loss) for link in links(traces, starts[:1], SIZE) for loss in (0.02, 0.1))
    else:
        for size in (10_000, 1_000_000):
            fitting = (each for each in links(traces, starts[:1], size) if 8 * size / each.down.bit_rate < 30)
            yield from (Cell(link, 25, size) for link in fitting)


class Lane:
    """A link with a sender, an inbox and a TCP server, which takes one cell after another."""

    def __init__(self, stack, pictures, number):
        self._pictures, self._puts = pictures, 0
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (self._folder / "data").write_bytes(bytes(1_000_000))
        self._wire = wire = stack.enter_context(emulated_link(1e9, 0, label=number))
        flags = ("--metrics", METRICS)
        stack.enter_context(daemon(pictures, *flags, listen=f"{SERVER}:7420", prefix=wire.server.prefix))
        stack.enter_context(race_peers.server(wire, self._folder / "data"))
        self._stack, self._coded = stack, set()

    def score(self, cell, entrant):
        if entrant in VISITS and cell.size not in self._coded:
            self._coded.add(cell.size)
            with self._wire.server.entered():  # fill the cache without crossing the link
                run(self._fetch(cell.size, fresh=True))
        if entrant == "return visit":
            self._measure(cell, cell.link.earlier(EARLIER_SECONDS), self._fetch(cell.size, fresh=True))
        if entrant == "put":
            return self._put(cell)
        work = self._tcp(entrant, cell.size) if entrant in TCPS else self._fetch(cell.size, entrant != "return visit")
        return self._measure(cell, cell.link, work)

    def _measure(self, cell, link, work, side=None):
        self._wire.reset(0 if link is cell.link else 1, cell.shape(link))
        with (side or self._wire.client).entered():
            seconds = run(work)
        time.sleep(link.rtt + 0.7)  # what is sent until the sender hears of the end counts too
        while self._sender_is_busy():
            time.sleep(0.5)
        counts = self._wire.counts()
        down, overflow = (counts[f"udp {what}"] + counts[f"tcp {what}"] for what in ("offered", "queue"))
        return Score(seconds or counts["last data at"], down, counts["up"], overflow)

    def _sender_is_busy(self):
        with self._wire.server.entered():
            text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{METRICS}/metrics").read()
        return not re.search(rb"^stillwire_transfers 0", text, re.MULTILINE)

    async def _fetch(self, size, fresh):
        options = {"size": size, "fresh": fresh, "restore": False, "deadline": CUT_OFF}
        with suppress(stillwire.StillwireError):
            return (await stillwire.fetch(f"{SERVER}/{size}.png", **options)).stats.last_packet_s or CUT_OFF
        return CUT_OFF

    async def _tcp(self, algorithm, size):
        started = time.monotonic()
        with suppress(TimeoutError):
            await asyncio.wait_for(race_peers.fetch_tcp(algorithm, size, lambda count: None), CUT_OFF)
        return time.monotonic() - started

    def _put(self, cell):
        """A camera that is new to the inbox, timed from its offer to its last packet."""
        key = self._folder / "key"
        if not self._puts:
            create_key_file(key)
            flags = ("--inbox", self._folder / "inbox", "--key-file", key)
            self._stack.enter_context(
                daemon(self._folder, *flags, listen=f"{CLIENT}:7420", prefix=self._wire.client.prefix)
            )
        self._puts += 1
        picture = self._pictures / f"{cell.size}.png"
        work = stillwire.put(picture, CLIENT, name=f"camera{self._puts}", size=cell.size, key_file=key)
        return self._measure(cell, cell.link, work, self._wire.server)


def _draw(folder, size):
    """Noise, which fills the size with the fewest pixels, so that coding does not slow the other lanes."""
    side = math.isqrt(size * 5 // 4)
    Image.frombytes("L", (side, side), random.Random(size).randbytes(side * side)).save(Path(folder) / f"{size}.png")


def _run_lane(pictures, number, jobs, taken, scores):
    with ExitStack() as stack:
        time.sleep(0.7 * number)
        lane = Lane(stack, pictures, number)
        while True:
            with taken.get_lock():
                job, taken.value = taken.value, taken.value + 1
            if job >= len(jobs):
                return
            scores[job] = tuple(lane.score(*jobs[job]))


def race(chosen, entrants):
    """Each cell's key gives each entrant's score."""
    jobs = [(cell, entrant) for cell in chosen for entrant in entrants]
    jobs.sort(key=lambda job: -job[0].size / job[0].link.down.bit_rate * (1 + (job[1] == "return visit")))
    fork, results = multiprocessing.get_context("fork"), defaultdict(dict)
    with fork.Manager() as manager, tempfile.TemporaryDirectory() as folder:
        for size in {cell.size for cell in chosen}:
            _draw(folder, size)
        shared = jobs, fork.Value("i"), manager.dict()
        lanes = [fork.Process(target=_run_lane, args=(Path(folder), number, *shared)) for number in range(LANES)]
        for lane in lanes:
            lane.start()
        for lane in lanes:
            lane.join()
        for job, (cell, entrant) in enumerate(jobs):
            results[cell.key][entrant] = Score(*shared[2][job])
    return results


def quicker_tcp(scores):
    return min(scores[name] for name in TCPS)


def report(title, chosen, results, entrants):
    def shown(score):
        return f"{score.seconds:.2f}, {score.down / 1000:.0f}"

    rows = [
        (
            cell.link.name,
            cell.queue,
            *(shown(results[cell.key][name]) for name in entrants),
            shown(quicker_tcp(results[cell.key])),
        )
        for cell in chosen
    ]
    table(f"{title}: seconds, and kB offered", ("link", "queue", *entrants, "TCP"), rows)
    ratios = {}
    for entrant in entrants:
        pairs = [(results[cell.key][entrant], quicker_tcp(results[cell.key]), cell) for cell in chosen]
        ratios[entrant] = {
            "time": [ours.seconds / tcp.seconds for ours, tcp, _ in pairs],
            "bytes": [ours.down / tcp.down for ours, tcp, _ in pairs],
            "bytes both ways": [(ours.down + ours.up) / (tcp.down + tcp.up) for ours, tcp, _ in pairs],
            "bytes over the least": [ours.down * (1 - cell.loss) / cell.size for ours, _, cell in pairs],
        }
    summary = [
        (entrant, *(f"{geometric_mean(each):.2f} / {max(each):.2f}" for each in columns.values()))
        for entrant, columns in ratios.items()
    ]
    table(f"{title}: over TCP's, geometric mean / worst of {len(chosen)}", ("", *ratios[entrants[0]]), summary)
    return ratios


def check(title, ratios, loss):
    goals = (
        {"time": (1.0, 1.25), "bytes": (1.08, 1.25)} if not loss else {"time": (1.0,), "bytes over the least": (1.15,)}
    )
    for visit in ratios.keys() & set(VISITS):
        for measure, (mean, *worst) in goals.items():
            target(f"{title}, {visit}: {measure}, geometric mean", geometric_mean(ratios[visit][measure]), "<=", mean)
            for most in worst:
                target(f"{title}, {visit}: {measure}, worst cell", max(ratios[visit][measure]), "<=", most)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, help="a folder of capacity traces, NAME.down and NAME.up")
    parser.add_argument("--parts", nargs="+", choices=("clean", "lossy", "sizes"), default=("clean", "lossy", "sizes"))
    parser.add_argument("--starts", type=float, nargs="+", default=(40, 100), help="seconds into each trace")
    parser.add_argument("--ours", nargs="*", choices=(*VISITS, "put"), default=(*VISITS, "put"))
    parser.add_argument("--json", type=Path, help="every score")
    args = parser.parse_args()
    chosen = [cell for part in args.parts for cell in cells(args.traces, args.starts, part)]
    results = race(chosen, (*TCPS, *args.ours))
    if args.json:
        args.json.write_text(json.dumps(results))
    for size, loss in dict.fromkeys((cell.size, cell.loss) for cell in chosen if args.ours):
        title, alike = f"{size // 1000} kB, {loss:.0%} loss", [c for c in chosen if (c.size, c.loss) == (size, loss)]
        ratios = report(title, alike, results, args.ours)
        if size == SIZE:
            check(title, ratios, loss)
    finish()


if __name__ == "__main__":
    main()
