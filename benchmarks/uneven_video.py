"""Live video on links that deliver in bunches, beside an even link of the same mean rate. Needs root and PyAV."""

import argparse
import json
import math
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean

import uneven
import video_peers
from harness import background, finish, table, target
from network import Shape, emulated_link
from video import SECONDS, WARM_UP, save_clip
from video_peers import INTERVAL

from stillwire.common.system.runtime import run
from stillwire.simulation.capacity import Even

QUEUE, SIDE, OUTAGE_SECONDS, MOST_BIT_RATE = 25, 384, 1.0, 1.1e6
PAYLOAD_BYTES, HEADER_BYTES, STEP = 1170, 45, 0.05
END = WARM_UP + SECONDS


def film(path, link):
    """The figures of each frame shown, by its number, and all that was offered toward the viewer."""
    shown, start = [], time.time() + 3
    with emulated_link(1e9, 0) as wire, wire.client.entered():
        wire.reset(0, Shape(link.down, link.up, link.rtt, queue=QUEUE))
        camera = [sys.executable, video_peers.__file__, json.dumps(["video", path, start, {}])]
        with background([*wire.server.prefix, *camera]):
            options = {"video": True, "fresh": True}
            run(video_peers.follow(start, start + END, shown, lambda frame: frame.stats, **options))
            return {number: stats for _, number, stats in shown}, wire.counts()["udp offered"]


def clear_frames(link):
    """Those taken outside the outages, in which either way carries nothing for a second."""
    moments = [STEP * n for n in range(round(END / STEP))]
    silent = [t for t in moments for way in (link.down, link.up) if way.before(t + OUTAGE_SECONDS) == way.before(t)]
    numbers = range(round(WARM_UP / INTERVAL), round((END - 2) / INTERVAL))
    return {n for n in numbers if not any(0 <= n * INTERVAL - t <= OUTAGE_SECONDS for t in silent)}


def waste(frames, offered):
    """The share of the bytes that was neither a frame that arrived nor its packets' headers."""
    headers = sum(HEADER_BYTES * math.ceil(each.picture_bytes / PAYLOAD_BYTES) for each in frames.values())
    return 1 - (max((each.bytes_received for each in frames.values()), default=0) + headers) / offered


def mean_rate(link):
    return 8 * (link.down.before(END) - link.down.before(0)) / END


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="40 s or more, from a fixed camera")
    parser.add_argument("traces", type=Path, help="a folder of capacity traces, NAME.down and NAME.up")
    parser.add_argument("--start", type=float, default=40, help="seconds into each trace")
    parser.add_argument("--at-once", type=int, default=8)
    args = parser.parse_args()
    links = [each for each in uneven.links(args.traces, [args.start], 1_000_000) if mean_rate(each) < MOST_BIT_RATE]
    with tempfile.TemporaryDirectory() as work, ProcessPoolExecutor(args.at_once) as pool:
        save_clip(args.clip, path := f"{work}/clip.npy", SIDE)
        evens = [link._replace(down=Even(mean_rate(link)), up=Even(mean_rate(link))) for link in links]
        runs = [[pool.submit(film, path, each) for each in pair] for pair in zip(links, evens, strict=True)]
        rows = []
        for link, pair in zip(links, runs, strict=True):
            (frames, offered), (even_frames, even_offered), clear = (
                *(each.result() for each in pair),
                clear_frames(link),
            )
            share = len(clear & frames.keys()) / max(1, len(clear & even_frames.keys()))
            rows.append((link.name, len(clear), share, waste(frames, offered), offered / even_offered))
    table("Beside an even link", ("link", "frames outside outages", "shown", "waste", "bytes"), rows)
    _, _, shares, wastes, sizes = zip(*rows, strict=True)
    print(f"{sum(each >= 0.9 for each in shares)} of {len(rows)} links show 90% of the frames.")
    print(
        f"{sum(each <= 0.15 for each in wastes)} waste at most 15%. Bytes: {geometric_mean(sizes):.2f} of the even's."
    )
    target("frames shown, worst link", min(shares), ">=", 0.9)
    target("waste, worst link", max(wastes), "<=", 0.15)
    finish()


if __name__ == "__main__":
    main()
