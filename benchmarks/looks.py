"""The bytes that each tune needs to look as good as AVIF, and what coding for the eye costs."""

import argparse
import multiprocessing
import os
import random
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from harness import best_time, finish, pictures, process_figure, table, target
from perceptual import MEASURES, bytes_over, curve, geometric_mean, scores
from PIL import Image

from stillwire.common.errors import NothingToShowError
from stillwire.common.pictures import image_in
from stillwire.common.schemes.in_order import code_in_order
from stillwire.common.schemes.registry import render
from stillwire.common.spec import TUNES, Spec
from stillwire.common.wire.stream import PartialStream

SIZES, JUDGED = (1000, 3000, 6000, 12_000, 24_000, 48_000), slice(2, None)
GOALS, CUTS = (1.17, 1.19, 1.35), 4
LARGE_SIZES, LARGE_QUALITIES = (100_000, 400_000), (8, 30, 50, 70)
PARTS = ("photographs", "cuts", "others", "large", "cost")


def stream_of(image, size, tune):
    spec = Spec(size=size, tune=tune)
    return code_in_order(image_in.load(image, spec), spec).stream


def shown(stream, end=None, restored=True):
    (received := PartialStream(1, len(stream))).add(0, stream[:end])
    return render(received, restore_by=float("inf") if restored else None).image


def rows_for(image, sizes, tune):
    """All of the stream is counted, its head too."""
    streams = (stream_of(image, size, tune) for size in sizes)
    return np.array([(len(stream), *scores(image, shown(stream))) for stream in streams])


def against_peers(path):
    image = Image.open(path).convert("RGB")
    ours, avif = {tune: rows_for(image, SIZES, tune) for tune in TUNES}, curve(image, "AVIF")
    ratios = {tune: bytes_over(rows, avif) for tune, rows in ours.items()}
    return ratios | {codec: bytes_over(ours["looks"], curve(image, codec)) for codec in ("JPEG", "WEBP")}


def photographs(paths, pool):
    each = list(pool.map(against_peers, paths))
    labels = {
        "looks": "looks over AVIF",
        "psnr": "psnr over AVIF",
        "JPEG": "looks over JPEG",
        "WEBP": "looks over WebP",
    }
    means, rows = {key: geometric_mean([one[key] for one in each]) for key in labels}, []
    for at, measure in enumerate(MEASURES):
        rows += [(measure, labels[key], *mean[:, at], geometric_mean(mean[JUDGED, at])) for key, mean in means.items()]
    table("Bytes at equal scores", ("", "", *(f"{size // 1000} kB" for size in SIZES), "6 to 48 kB"), rows)
    for measure, mean, goal in zip(MEASURES, geometric_mean(means["looks"][JUDGED]), GOALS, strict=True):
        target(f"bytes over AVIF's by {measure}", mean, "<=", goal)


def cut_over_coded(path):
    image, rng = Image.open(path).convert("RGB"), random.Random(path.name)
    longest, ratios = stream_of(image, SIZES[-1], "looks"), []
    for part in range(CUTS):
        end = round(SIZES[1] * (SIZES[-1] / SIZES[1]) ** ((part + rng.random()) / CUTS))
        own = rows_for(image, (round(0.85 * end), end), "looks")
        ratios.append(bytes_over([(end, *scores(image, shown(longest, end)))], own)[0])
    return ratios


def cuts(paths, pool):
    ratios = np.concatenate(list(pool.map(cut_over_coded, paths)))
    rows = ("mean", *geometric_mean(ratios)), ("worst", *ratios.max(axis=0))
    table(f"A cut stream's bytes over those of one coded for its size, {len(ratios)} cuts", ("", *MEASURES), rows)
    for measure, worst in zip(MEASURES, ratios.max(axis=0), strict=True):
        target(f"the worst cut by {measure}", worst, "<=", 1.1)


def looks_over_psnr(path, mode=None):
    image = image_in.load(path, Spec(max_side=1024)).image
    image = image.convert(mode or image.mode)
    if all(stream_of(image, size, "looks") == stream_of(image, size, "psnr") for size in SIZES[2::2]):
        return np.ones(len(MEASURES))
    return geometric_mean(bytes_over(rows_for(image, SIZES[2::2], "looks"), rows_for(image, SIZES[1:], "psnr")))


def others(paths, more, pool):
    grey = list(pool.map(partial(looks_over_psnr, mode="L"), paths[::3]))
    rows = [(f"grey, the worst of {len(grey)}", *np.max(grey, axis=0))]
    rows += [(path.name, *ratios) for path, ratios in zip(more, pool.map(looks_over_psnr, more), strict=True)]
    table("Bytes of looks over those of psnr, at 6 and 24 kB", ("", *MEASURES), rows)
    for at in (1, 2):
        target(f"the worst by {MEASURES[at - 1]}", max(row[at] for row in rows), "<=", 1)


def large(path, pool):
    image = image_in.load(path, Spec()).image
    avif = pool.submit(curve, image, "AVIF", LARGE_QUALITIES)
    ours = {tune: pool.submit(rows_for, image, LARGE_SIZES, tune) for tune in TUNES}
    ratios = {tune: bytes_over(rows.result(), avif.result()) for tune, rows in ours.items()}
    rows = [(tune, size // 1000, *row) for tune in TUNES for size, row in zip(LARGE_SIZES, ratios[tune], strict=True)]
    table(f"{path.name}: bytes over AVIF's", ("", "kB", *MEASURES), rows)


def coding_cost(path, tune):
    """In a process of its own: seconds and peak memory to code, seconds to decode, and bytes to a first preview."""
    stream_of(Image.effect_noise((64, 64), 30).convert("RGB"), 500, tune)
    idle, size = process_figure(os.getpid(), "VmRSS"), Image.open(path).width * Image.open(path).height // 16
    stream = stream_of(path, size, tune)
    memory = process_figure(os.getpid(), "VmHWM") - idle
    coding, decoding = best_time(lambda: stream_of(path, size, tune)), best_time(lambda: shown(stream, None, False), 3)
    for end in range(40, len(stream), 20):
        try:
            shown(stream, end, False)
            break
        except NothingToShowError:
            continue
    return coding, memory, decoding, end


def cost(paths):
    rows = []
    for path in paths:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as alone:
            looks, plain = alone.map(coding_cost, (path, path), TUNES)
        rows.append((path.name, *np.divide(looks[:3], plain[:3]), looks[3], plain[3]))
    header = "", "coding", "its memory", "decoding", "bytes to a first preview", "those of psnr"
    table("looks over psnr, at 0.5 bpp", header, rows)
    for at in (1, 2):
        target(header[at], max(row[at] for row in rows), "<=", 1.5)
    target("bytes to a first preview, or the shortest segment's", max(r[4] / max(160, r[5]) for r in rows), "<=", 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of PNG files")
    parser.add_argument("large", type=Path, help="a photograph of about 8 megapixels")
    parser.add_argument("others", type=Path, nargs="*", help="screenshots, diagrams and night pictures")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    paths = pictures(args.photographs)
    with ProcessPoolExecutor() as pool:
        parts = {
            "photographs": lambda: photographs(paths, pool),
            "cuts": lambda: cuts(paths, pool),
            "others": lambda: others(paths, args.others, pool),
            "large": lambda: large(args.large, pool),
            "cost": lambda: cost([*paths[2:5:2], args.large]),
        }
        for part in args.parts:
            parts[part]()
    finish()


if __name__ == "__main__":
    main()
