"""Quality in one shot, against ordinary codecs with an ideal erasure code."""

import argparse
import itertools
import os
import random
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from harness import finish, pictures, table, target
from ideal_code import CODECS, IdealCode
from PIL import Image

import stillwire
from stillwire.common.pictures.planes import psnr
from stillwire.common.pictures.plots import new_figure, save_figure
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.traces import read_recording
from stillwire.common.wire.packet import sort_packets
from stillwire.simulation.simulator import flat_picture

PACKETS, PACKET_SIZE, PATTERNS = 40, 1200, 4000
CHANNELS = [Channel(0, 1), Channel(0.05, 1.5), Channel(0.2, 2), Channel(0.35, 2.5), Channel(0.2, 8)]
GUESS, MET = Channel(0.1, 2), [Channel(loss / 10, 2) for loss in range(6)]
OURS = ("Stillwire", "no restoration")


@cache
def patterns(source, packets):
    """Loss patterns from a seeded channel or from every offset of a trace, fewest arrivals first."""
    if isinstance(source, Channel):
        rng = random.Random(1)
        found = [list(itertools.islice(source.losses(rng), packets)) for _ in range(PATTERNS)]
    else:
        losses = read_recording(source).losses
        found = [losses[start : start + packets] for start in range(len(losses) - packets + 1)]
    return sorted(found, key=sum, reverse=True)


def arrivals(source, packets):
    return [packets - sum(pattern) for pattern in patterns(source, packets)]


def our_quality(image, packets, source, trials):
    """With and without restoration, on patterns evenly spaced through the sorted list."""
    every = patterns(source, len(packets))
    scores, complete = [], None
    for at in range(trials):
        pattern = every[(2 * at + 1) * len(every) // (2 * trials)]
        survivors = [packet for packet, lost in zip(packets, pattern, strict=True) if not lost]
        whole = survivors and not sort_packets(survivors)[0].missing
        if whole and complete:
            scores.append(complete)
            continue
        try:
            scores.append([psnr(image, stillwire.decode(survivors, restore=restore)) for restore in (True, False)])
        except stillwire.NothingToShowError:
            scores.append([psnr(image, flat_picture(image))] * 2)
        complete = scores[-1] if whole else complete
    return list(np.mean(scores, axis=0))


def compare(traces, path):
    image = Image.open(path).convert("RGB")
    peers = [IdealCode(image, codec, PACKETS, PACKET_SIZE) for codec in CODECS]

    def row(planned, met, trials):
        plan = planned if isinstance(planned, Channel) else read_recording(planned).channel
        packets = stillwire.encode(image, PACKETS, PACKET_SIZE, loss=plan.loss, burst=plan.burst)
        theirs = [peer.mean(arrivals(met, PACKETS), peer.best_k(arrivals(planned, PACKETS))) for peer in peers]
        return our_quality(image, packets, met, trials) + theirs

    radio, small = Channel(0.1), IdealCode(image, "JPEG", 128, 256)
    packets = stillwire.encode(image, 128, 256, loss=0.1, burst=1 / 0.9)
    return (
        [row(channel, channel, 200) for channel in CHANNELS],
        [row(trace, trace, 50) for trace in traces],
        [row(GUESS, channel, 25) for channel in MET],
        [
            *our_quality(image, packets, radio, 200),
            small.mean(arrivals(radio, 128), small.best_k(arrivals(radio, 128))),
        ],
    )


def lena_targets(path):
    image, rows = Image.open(path).convert("L"), []
    for count, paper, goal in ((8, 24.8, 26.2), (16, 26.0, 29.5), (32, 26.3, 32.8)):
        packets = stillwire.encode(image, count, 536, loss=0.35, burst=2)
        rows.append((count, *our_quality(image, packets, Channel(0.35, 2), 400), paper, goal))
    table("lena, 536-byte packets, 35% loss in bursts of 2", ("packets", *OURS, "Yu and Wah", "target"), rows)
    for count, _, plain, _, goal in rows:
        target(f"lena in {count} packets, no restoration", plain, ">=", goal)


def draw(known, wrong, path):
    figure = new_figure(11, 4.2)
    left, right = figure.subplots(1, 2)
    for at, name in enumerate((*OURS, *CODECS)):
        look = (
            {"color": "#0a8f5f", "linewidth": 3 - 2 * at}
            if at < 2
            else {"color": f"C{at + (at > 2) + 6}", "linewidth": 1.3}
        )
        left.plot([f"{c.loss:.0%}, {c.burst:g}" for c in CHANNELS], known[:, at] - known[:, -2], marker="o", **look)
        right.plot([100 * c.loss for c in MET], wrong[:, at], marker="o", label=name, **look)
    left.set(title="Loss known", xlabel="Loss, mean burst", ylabel="PSNR above AVIF (dB)")
    right.set(title="Planned for 10%", xlabel="Loss met (%)", ylabel="Mean PSNR (dB)")
    right.legend(frameon=False)
    save_figure(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of PNG files, such as the Kodak set")
    parser.add_argument("--lena", type=Path)
    parser.add_argument("--traces", type=Path, help="a folder of .txt traces")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    if args.lena:
        lena_targets(args.lena)
    traces = sorted(args.traces.glob("*.txt")) if args.traces else []
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(partial(compare, traces), pictures(args.photographs)))
    known, traced, wrong, radio = (np.mean(part, axis=0) for part in zip(*results, strict=True))
    names = (*OURS, *CODECS)
    for title, labels, values in (
        ("Loss known", [f"{c.loss:.0%}, bursts of {c.burst:g}" for c in CHANNELS], known),
        ("Traces", [f"{t.stem} ({read_recording(t).channel.loss:.0%})" for t in traces], traced),
        ("Planned for 10%", [f"{c.loss:.0%}" for c in MET], wrong),
    ):
        if labels:
            rows = [(label, *row) for label, row in zip(labels, values, strict=True)]
            table(title, ("", *names), [*rows, ("mean", *values.mean(axis=0))])
    table("128 packets of 256 bytes, 10% independent loss", (*OURS, "JPEG"), [radio])
    mean = dict(zip(names, known.mean(axis=0), strict=True))
    target("dB above JPEG 2000, no restoration", mean["no restoration"] - mean["JPEG 2000"], ">=", 0)
    target("dB above AVIF", mean["Stillwire"] - mean["AVIF"], ">=", 0)
    target("dB above the best peer when the guess is wrong", wrong.mean(0)[0] - wrong.mean(0)[2:].max(), ">=", 2)
    target("dB above JPEG at 256 bytes, no restoration", radio[1] - radio[2], ">=", 1.5)
    print("dB above tuned AVIF on each channel:", np.round(known[:, 0] - known[:, -1], 2))
    if args.plot:
        draw(known, wrong, args.plot)
    finish()


if __name__ == "__main__":
    main()
