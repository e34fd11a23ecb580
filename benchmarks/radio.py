"""Two-way use of a half-duplex radio, tiny packets, parity, and the cost of repeating."""

import argparse
import io
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median

from harness import STILLWIRE, background, finish, pictures, table, target
from PIL import Image

import stillwire
from stillwire.common.framing.framing import Framing
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.pictures import image_in
from stillwire.common.protection.channel import Channel
from stillwire.common.schemes.registry import code, shot_packets
from stillwire.common.spec import Spec
from stillwire.sender.one_way.shots import fresh_shots
from stillwire.simulation.simulator import RandomLoss, simulate

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from radio_channel import RadioChannel

SIZE, TURNAROUND, LOSS = 10_000, 0.3, 0.1


def fetch(picture, bit_rate, seed):
    """A first contact. Returns its seconds, and how many frames collided."""
    time.sleep(1.5 * seed)  # starting up takes both cores
    with (
        tempfile.TemporaryDirectory() as folder,
        RadioChannel(folder, bit_rate, TURNAROUND, LOSS, seed=seed) as channel,
    ):
        near, far = (f"serial:{port.path}?baud=57600" for port in channel.ports)
        with background([*STILLWIRE, "serve", picture.parent, "--listen", far, "--rate", bit_rate], "serving"):
            get = [
                *STILLWIRE,
                "get",
                f"{near}/{picture.name}",
                "--rate",
                bit_rate,
                "--size",
                SIZE,
                "--json",
                "-o",
                folder,
            ]
            result = json.loads(subprocess.check_output([*map(str, get)], env=os.environ | {"XDG_CACHE_HOME": folder}))
    return result["complete_s"], channel.collisions


def two_way(picture, seeds):
    rows = []
    for bit_rate in (9600, 1200):
        with ThreadPoolExecutor(seeds) as pool:
            times, collisions = zip(*pool.map(fetch, [picture] * seeds, [bit_rate] * seeds, range(seeds)), strict=True)
        least = 2 * TURNAROUND + 8 * SIZE / bit_rate / (1 - LOSS)
        rows.append((bit_rate, least, median(times), max(times), median(times) / least, sum(collisions)))
    table("10 kB, half-duplex", ("bit/s", "least, s", "median, s", "worst, s", "median / least", "collisions"), rows)
    for bit_rate, *_, ratio, _ in rows:
        target(f"{bit_rate} bit/s: time over the least", ratio, "<=", 1.35)


def tiny_packets(paths):
    images = [Image.open(path).convert("RGB").reduce(2) for path in paths]

    def quality(count, size):
        shots = (stillwire.encode(image, count, size, loss=LOSS, burst=1 / (1 - LOSS)) for image in images)
        return mean(
            simulate(*each, RandomLoss(Channel(LOSS)), 40, 0, False).mean for each in zip(images, shots, strict=True)
        )

    rows = [(count, size, quality(count, size)) for count, size in ((20, 255), (100, 51), (106, 48))]
    table("Mean PSNR at 384×256 and 10% loss", ("packets", "bytes", "dB"), rows)
    target("100 packets of 51 bytes below 20 of 255, dB", rows[0][2] - rows[1][2], "<=", 0.7)


def parity(picture):
    rng, rows = random.Random(0), []
    for count in (0, 16, 32):
        framing, spec = Framing(parity=count, fixed_length=256), Spec(packet_size=256, packets=1000, single_shot=True)
        packets = shot_packets(code(image_in.load(picture, spec), spec, framing.overhead), spec)
        heard = bytearray(b"".join(map(framing.wrap, packets)))
        for bit in (bit for bit in range(8 * len(heard)) if rng.random() < 0.002):
            heard[bit >> 3] ^= 1 << bit % 8
        rows.append((count, 100 * len({p.number for p in PacketReader(None).read(io.BytesIO(heard))}) / len(packets)))
    table("1000 frames of 256 bytes at a bit error rate of 0.2%", ("parity bytes", "% that survive"), rows)
    target("per cent of frames that survive with 32 parity bytes", rows[-1][1], ">=", 95)


def repeating(picture):
    spec = Spec(packet_size=255, size=30_000, single_shot=True, slow_link=True)
    coding, times = code(image_in.load(picture, spec), spec), []
    for _, numbers in zip(range(400), fresh_shots(coding), strict=False):
        started = time.process_time()
        coding.packets(numbers)
        times.append(time.process_time() - started)
    target(
        f"CPU of shots 351 to 400 over 1 to 50 ({1000 * mean(times):.0f} ms each)",
        mean(times[-50:]) / mean(times[:50]),
        "<=",
        1.25,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    paths = pictures(args.kodak)
    tiny_packets(paths)
    parity(paths[4])
    repeating(paths[4])
    two_way(paths[4], args.seeds)
    finish()


if __name__ == "__main__":
    main()
