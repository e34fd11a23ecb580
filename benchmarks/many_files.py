"""What a card of many pictures costs the camera, the inbox and a mirror. Linux only."""

import argparse
import os
import resource
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
from harness import STILLWIRE, background, finish, table, target
from PIL import Image

COUNTS, DELIVERED, REPEATS = (200, 2000, 20_000), 2000, 7
ENDS = ("camera", "inbox", "sender", "mirror")


def shoot(card, number):
    """Small, so that what is measured is the bookkeeping, and long enough in code to need a preview."""
    card.mkdir(exist_ok=True)
    pixels = np.random.default_rng(number).integers(0, 256, (32, 48), np.uint8)
    Image.fromarray(pixels).save(path := card / f"{number:06}.png")
    return path


def children_cpu():
    """Of the processes that have ended, with their coding processes."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def tree_cpu(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    children = (each for path in Path(f"/proc/{pid}/task").glob("*/children") for each in path.read_text().split())
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK") + sum(map(tree_cpu, children))


def run(root, *arguments):
    """(seconds, seconds of CPU)"""
    started, cpu = time.perf_counter(), children_cpu()
    own = {"XDG_CACHE_HOME": str(root / "cache"), "XDG_STATE_HOME": str(root / "state")}
    subprocess.run([*STILLWIRE, *arguments, "--lossless"], check=True, capture_output=True, env=os.environ | own)
    return time.perf_counter() - started, children_cpu() - cpu


@contextmanager
def serving(*arguments):
    with background([*STILLWIRE, "serve", *arguments, "--listen=127.0.0.1:0"], r"serving .* on (\S+:\d+) ") as process:
        yield process


def one_more(root, to, number):
    """Median seconds, for a new picture alone and for the card with a new one."""
    alone, whole = [], []
    for turn in range(REPEATS):
        alone.append(run(root, "put", shoot(root / "apart", number + 2 * turn), "--to", to)[0])
        shoot(root / "card", number + 2 * turn + 1)
        whole.append(run(root, "put", root / "card", "--to", to)[0])
    return statistics.median(alone), statistics.median(whole)


def measure(root, count):
    card, cpu = root / "card", {}
    for number in range(count):
        shoot(card, number)
    with serving(card) as sender:
        cpu["mirror"] = run(root, "get", f"{sender.match[1]}/", "-o", root / "mirror")[1]
        cpu["sender"] = tree_cpu(sender.pid)
    with serving("--inbox", root / "inbox") as inbox:
        cpu["camera"] = run(root, "put", card, "--to", inbox.match[1])[1]
        cpu["inbox"] = tree_cpu(inbox.pid)
        for name in ("inbox", "mirror"):
            target(f"pictures in the {name}", len(list((root / name).rglob("*.png"))), "==", count)
        if count == DELIVERED:
            alone, whole = one_more(root, inbox.match[1], count)
            target(f"{count} delivered and one new ({whole:.2f} s) over it alone", whole / alone, "<=", 2)
    return cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=COUNTS, help="each ten times the last")
    costs = {}
    for count in parser.parse_args().counts:
        with tempfile.TemporaryDirectory() as root:
            costs[count] = measure(Path(root), count)
    table("Seconds of CPU", ("pictures", *ENDS), [(count, *map(cpu.get, ENDS)) for count, cpu in costs.items()])
    for fewer, more in pairwise(costs):
        for end in ENDS:
            target(f"{end}, {more} over {fewer}", costs[more][end] / costs[fewer][end], "<=", 12)
    finish()


if __name__ == "__main__":
    main()
