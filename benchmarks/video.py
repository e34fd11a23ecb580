"""Live video beside stills, and beside the same codec over TCP and SRT. Needs root, PyAV and srt-tools.

The frame on screen is scored 20 times a second, twice: against the scene at that moment, and, as if through an ideal
playout buffer, against the scene one fixed delay ago, the best of up to 0.8 s. The others get their best settings.
"""

import argparse
import itertools
import json
import math
import sys
import tempfile
import threading
import time
from bisect import bisect_right
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import video_peers
from harness import background, finish, table, target
from network import emulated_link
from video_peers import BIT_RATE, INTERVAL

from stillwire.common.system.runtime import run
from stillwire.common.video.clips import clip_frames

RTT, LOSSES, BURST, QUEUE = 0.3, (0, 0.1, 0.25), 2, 20
WARM_UP, SECONDS, DELAY_BUDGET, STEP = 8, 30, 0.8, 0.05
OUTAGE, CLEAN_DB = (10, 20), 25
SRT_LATENCY = 0.5  # with the way there, a frame's air time and its coding, that fills the delay budget
RIVALS = {
    "stills": [{"size": size} for size in (1500, 3000, 6000)],
    "tcp": [{"share": share} for share in (0.2, 0.45, 0.75)],
    "srt": [{"share": share, "key_interval": key} for share in (0.2, 0.45, 0.7) for key in (25, 10_000)],
}


class Score(NamedTuple):
    frame_rate: float
    age: float
    own_db: float  # each frame against its own source, however late
    delayed_db: float
    live_db: float


def psnr(a, b):
    difference = (np.asarray(a, np.float32) - b).ravel()
    return 10 * np.log10(255**2 / max(difference @ difference / difference.size, 0.01))


def film(kind, path, loss, seed, settings, outage=None):
    """Returns (seconds since the camera started, frame number, image) for all that was shown."""
    shown, start = [], time.time() + 3
    end, camera = start + WARM_UP + SECONDS, [sys.executable, video_peers.__file__]
    with emulated_link(BIT_RATE, RTT, loss, QUEUE, seed=seed, burst=BURST) as link, ExitStack() as stack:
        stack.enter_context(background([*link.server.prefix, *camera, json.dumps([kind, path, start, settings])]))
        stack.enter_context(link.client.entered())
        for moment, cut in zip(outage or (), (True, False), strict=False):
            threading.Timer(start + moment - time.time(), link.set_outage, [cut]).start()
        if kind == "srt":
            for side in (link.server, link.client):
                stack.enter_context(video_peers.srt_relay(side, side is link.server, SRT_LATENCY))
            video_peers.view_srt(end, shown)
        elif kind == "tcp":
            video_peers.view_tcp(start, end, shown)
        else:
            run(video_peers.follow(start, end, shown, video=kind == "video", fresh=True, **settings))
    clip = np.load(path, mmap_mode="r")
    return [(at - start, _likest(clip, image, at - start) if n is None else n, image) for at, n, image in shown]


def _likest(clip, image, moment):
    small, latest = np.asarray(image)[::4, ::4], int(moment / INTERVAL)
    return max(range(max(0, latest - 60), latest + 1), key=lambda number: psnr(small, clip[number, ::4, ::4]))


def score(shown, clip):
    shown = [(0, 0, np.full_like(clip[0], 128)), *shown]
    times, numbers = [each[0] for each in shown], [each[1] for each in shown]
    moments = np.arange(WARM_UP, WARM_UP + SECONDS, STEP) + STEP / 2
    on_screen = [bisect_right(times, moment) - 1 for moment in moments]
    quality = cache(lambda place, number: psnr(shown[place][2], clip[number]))

    def against(delay):
        wanted = ((moments - delay) / INTERVAL).astype(int)
        held = [bisect_right(numbers, number) - 1 for number in wanted]
        return np.mean([quality(*each) for each in zip(map(min, on_screen, held), wanted, strict=True)])

    return Score(
        len({number for at, number, _ in shown if at >= WARM_UP}) / SECONDS,
        np.mean(moments - INTERVAL * np.take(numbers, on_screen)),
        np.mean([quality(place, numbers[place]) for place in on_screen]),
        max(map(against, np.linspace(RTT / 2, DELAY_BUDGET, 14))),
        against(0),
    )


def trial(kind, path, loss, seed, settings):
    return score(film(kind, path, loss, seed, settings), np.load(path, mmap_mode="r"))


def recovery(path, loss, seed):
    """Seconds from the outage's end to a frame that was taken after it, and is like its source."""
    clip, shown = np.load(path, mmap_mode="r"), film("video", path, loss, seed, {}, OUTAGE)
    clean = (at for at, n, image in shown if n * INTERVAL >= OUTAGE[1] and psnr(image, clip[n]) > CLEAN_DB)
    return next(clean, np.inf) - OUTAGE[1]


def contest(pool, kind, path, loss, seeds):
    """The mean over seeds, with the settings that did best on the first."""
    tried = [(pool.submit(trial, kind, path, loss, 0, each), each) for each in RIVALS.get(kind, [{}])]
    first, best = max(tried, key=lambda pair: pair[0].result().delayed_db) if len(tried) > 1 else tried[0]
    runs = [first, *(pool.submit(trial, kind, path, loss, seed, best) for seed in range(1, seeds if loss else 1))]
    return Score(*np.mean([each.result() for each in runs], axis=0)), best


def save_clip(source, path, side=math.inf):
    with open(source, "rb") as file:
        frames = itertools.groupby(clip_frames(file, str(source)), lambda frame: int(frame.seconds / INTERVAL + 0.01))
        kept = itertools.islice(frames, round((WARM_UP + SECONDS + 2) / INTERVAL))
        images = (next(group).image for _, group in kept)
        np.save(path, [np.asarray(each.reduce(max(1, math.ceil(max(each.size) / side)))) for each in images])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="40 s or more, from a fixed camera")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--at-once", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="without the rivals")
    args = parser.parse_args()
    kinds = ("video",) if args.alone else ("video", *RIVALS)
    with tempfile.TemporaryDirectory() as work, ProcessPoolExecutor(args.at_once) as pool:
        save_clip(args.clip, path := f"{work}/clip.npy")
        results = {(loss, kind): contest(pool, kind, path, loss, args.seeds) for loss in LOSSES for kind in kinds}
        outages = {loss: [pool.submit(recovery, path, loss, seed) for seed in range(args.seeds)] for loss in LOSSES}
        recoveries = {loss: [each.result() for each in runs] for loss, runs in outages.items()}
        clip = np.load(path, mmap_mode="r")
        perfect = score([(n * INTERVAL + RTT / 2 + INTERVAL / 4, n, frame) for n, frame in enumerate(clip)], clip)
    header = "loss", "", "frames/s", "age, s", "own frame, dB", "at a fixed delay, dB", "live, dB", "settings"
    table("On screen", header, [(f"{loss:.0%}", kind, *got, best) for (loss, kind), (got, best) in results.items()])
    print(f"The source itself, shown 0.2 s after it was taken, scores {perfect.live_db:.2f} dB live.\n")
    for loss in LOSSES:
        ours, *rivals = (results[loss, kind][0] for kind in kinds)
        target(f"{loss:.0%}: frames a second", ours.frame_rate, ">=", 4.5)
        target(f"{loss:.0%}: mean age", ours.age, "<", DELAY_BUDGET)
        target(f"{loss:.0%}: longest recovery from an outage", max(recoveries[loss]), "<=", 2)
        for field, label in (("delayed_db", "at a fixed delay"), ("live_db", "live")) if rivals else ():
            lead = [getattr(ours, field) - getattr(rival, field) for rival in rivals]
            target(f"{loss:.0%}: dB above stills, {label}", lead[0], ">=", 4)
            if loss:
                target(f"{loss:.0%}: dB above the better of TCP and SRT, {label}", min(lead[1:]), ">", 0)
    finish()


if __name__ == "__main__":
    main()
