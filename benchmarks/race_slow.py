"""The race on slow links. Each entrant has a link of its own for each cell, so that many can run at once."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import race_peers
from harness import daemon, table, target
from network import SERVER, emulated_link
from race_contest import Contest

from stillwire.common.system.runtime import run


class SlowLink(NamedTuple):
    bit_rate: int
    rtt: float
    loss: float
    size: int
    up_rate: int | None = None
    turnaround: float | None = None

    @property
    def least(self):
        return self.rtt + 8 * self.size / self.bit_rate / (1 - self.loss)

    @property
    def moments(self):
        return [self.least * share for share in (0.25, 0.5, 0.75, 1)]

    def __str__(self):
        rate = f"{self.bit_rate} bit/s" if self.bit_rate < 10_000 else f"{self.bit_rate // 1000} kbit/s"
        kind = ", half-duplex" if self.turnaround else ", uplink a tenth" if self.up_rate else ""
        return f"{rate}, {self.rtt:g} s, {self.loss:.0%}{kind}"


LINKS = (
    SlowLink(2400, 2, 0, 6000),
    SlowLink(9600, 1.5, 0, 20_000),
    SlowLink(9600, 1.5, 0.1, 20_000),
    SlowLink(64_000, 0.6, 0, 49_152),
    SlowLink(64_000, 0.6, 0.2, 49_152),
    SlowLink(256_000, 0.6, 0.1, 49_152),
    SlowLink(1200, 5, 0, 6000, turnaround=0.3),
    SlowLink(64_000, 0.6, 0, 49_152, up_rate=6400),
)
QUEUES = (5, 20)
OURS, TCPS = ("first contact", "return visit", "--rate"), ("cubic", "bbr")
CUT_OFF = 3  # times the least
LOSSLESS_RUNS = 1  # a link with no loss gives the same run each time
OUR_LANES = 8  # at once: each decodes its previews, and must not wait for a processor


class Score(NamedTuple):
    seconds: float
    quality: float
    down: float  # IP bytes offered, over size / (1 − loss)
    up: float  # IP bytes offered


def lane(picture, link, queue, entrant, seeds):
    contest, scores = Contest(picture, link.size, CUT_OFF * link.least), []
    shape = {"queue": queue, "up_rate": link.up_rate, "turnaround": link.turnaround}
    with emulated_link(link.bit_rate, link.rtt, link.loss, **shape) as wire, ExitStack() as stack:
        if entrant in OURS:
            stack.enter_context(daemon(picture.parent, listen=f"{SERVER}:7420", prefix=wire.server.prefix))
            with wire.server.entered():  # fill the cache without crossing the link
                run(contest.ours(restore=False))
            options = {"fresh": entrant != "return visit", "rate": link.bit_rate if entrant == "--rate" else None}
            if entrant == "return visit":
                with wire.client.entered():
                    run(contest.ours(fresh=True, restore=False))
        else:
            stream_file = stack.enter_context(tempfile.NamedTemporaryFile())
            Path(stream_file.name).write_bytes(contest.stream)
            stack.enter_context(race_peers.server(wire, stream_file.name))
        for seed in range(seeds if link.loss else LOSSLESS_RUNS):
            with ExitStack() as fetching:
                if entrant == "kcptun":
                    fetching.enter_context(race_peers.kcptun(wire))
                time.sleep(link.rtt)  # for the last fetch's goodbye
                wire.reset(seed)
                peer = race_peers.fetch_kcptun if entrant == "kcptun" else partial(race_peers.fetch_tcp, entrant)
                with wire.client.entered():
                    result = run(contest.ours(**options) if entrant in OURS else contest.peer(peer))
                time.sleep(link.rtt)  # what is sent until the sender hears of the end counts too
                counts = wire.counts()
            quality = mean(contest.quality_at(result, moment) for moment in link.moments)
            down = (counts["udp offered"] + counts["tcp offered"]) * (1 - link.loss) / len(contest.stream)
            scores.append(Score(result.seconds, quality, down, counts["up"]))
    return Score(median(s.seconds for s in scores), *(mean(column) for column in list(zip(*scores, strict=True))[1:]))


def race(picture, seeds, chosen):
    cells = [(link, queue) for number, link in enumerate(LINKS) if number in chosen for queue in QUEUES]
    longest_first = sorted(cells, key=lambda cell: -cell[0].least * (seeds if cell[0].loss else LOSSLESS_RUNS))
    spawn, futures = multiprocessing.get_context("spawn"), {}
    with ProcessPoolExecutor(OUR_LANES, spawn) as ours, ProcessPoolExecutor(12, spawn) as peers:
        for cell in longest_first:
            for entrant in (*OURS, *TCPS, "kcptun"):
                pool = ours if entrant in OURS else peers
                futures[cell, entrant] = pool.submit(lane, picture, *cell, entrant, seeds)
    report(picture, {cell: {e: f.result() for (c, e), f in futures.items() if c == cell} for cell in cells})


def report(picture, results):
    contest, limits = Contest(picture, 49_152, 0), {}
    for link, _ in results:
        sizes = [(moment - link.rtt) * link.bit_rate / 8 * (1 - link.loss) for moment in link.moments]
        limits[link] = mean(map(contest.limit, sizes))
    names = (*OURS, *TCPS, "kcptun")
    for title, field, extra, of in (
        ("Median seconds", "seconds", "least", lambda link: link.least),
        ("Mean PSNR at 25, 50, 75 and 100% of the least time", "quality", "limit", limits.get),
        ("Bytes down, over size / (1 − loss)", "down", "size", lambda link: link.size),
        ("Bytes up", "up", "size", lambda link: link.size),
    ):
        rows = [
            (
                link,
                queue,
                of(link),
                *(round(v) if field == "up" else v for v in (getattr(cell[n], field) for n in names)),
            )
            for (link, queue), cell in results.items()
        ]
        table(title, ("link", "queue", extra, *names), rows)
    check(results, limits)


def check(results, limits):
    ratios, gains = [], []
    for (link, queue), cell in results.items():
        label, first = f"{link}, queue {queue}", cell["first contact"]
        ratios.append(first.seconds / min(cell[tcp].seconds for tcp in TCPS))
        gain = first.quality - max(cell[tcp].quality for tcp in TCPS)
        gains += [gain] if link.loss else []
        target(f"{label}: first contact, time over the better TCP's", ratios[-1], "<=", 1.05)
        target(f"{label}: first contact, dB above the better TCP", gain, ">=", 0)
        for name in OURS:
            if name != "first contact":
                target(f"{label}: {name}, time over the least", cell[name].seconds / link.least, "<=", 1.15)
                target(f"{label}: {name}, dB below the limit", limits[link] - cell[name].quality, "<=", 1.5)
            target(f"{label}: {name}, bytes down", cell[name].down, "<=", 1.15)
            target(f"{label}: {name}, bytes up", cell[name].up, "<=", 0.08 * link.size + 2000)
    target("first contact, time over the better TCP's, on average", mean(ratios), "<=", 1)
    if gains:
        target("first contact, dB above the better TCP, on average where there is loss", mean(gains), ">=", 2)
