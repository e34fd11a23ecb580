"""Time as a multiple of one plain OpenJPEG call on the same picture and size."""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

from harness import STILLWIRE, best_time, daemon, finish, table, target
from PIL import Image

import stillwire
from stillwire.common.schemes.registry import render
from stillwire.common.system.runtime import run
from stillwire.common.wire.packet import sort_packets


def ratios(path):
    image = Image.open(path)
    image = image.convert("L" if image.mode == "L" else "RGB")
    repeats = 5 if image.width * image.height > 2e6 else 25
    packets = stillwire.encode(image, bpp=1.0)
    size = render(sort_packets(packets)[0]).coded_bytes

    def plain_encode():
        file, ratio = io.BytesIO(), image.width * image.height * len(image.getbands()) / size
        image.save(file, "JPEG2000", irreversible=True, mct=int(image.mode == "RGB"), quality_layers=[ratio])
        return file.getvalue()

    plain, repaired = plain_encode(), [packet for number, packet in enumerate(packets) if number % 12]
    actions = (
        plain_encode,
        lambda: Image.open(io.BytesIO(plain)).load(),
        partial(stillwire.encode, image, bpp=1.0),
        partial(stillwire.decode, repaired, restore=False),
        partial(stillwire.decode, packets[::3] + packets[1::3], restore=False),
        partial(stillwire.decode, repaired),
    )
    # In turns, so that a machine whose speed drifts treats all alike.
    rounds = [[best_time(action, 1) for action in actions] for _ in range(repeats)]
    encode_unit, decode_unit, encode, decode, part, restored = map(median, zip(*rounds, strict=True))
    label = f"{path.name}, {image.width}×{image.height} {image.mode}"
    return label, encode / encode_unit, decode / decode_unit, part / decode_unit, (restored - decode) / decode_unit


def first_picture(path):
    """Time to the first picture of an uncached file, over the time of its full encode."""
    full = best_time(partial(stillwire.encode, path, bpp=1.0), 3)
    with tempfile.TemporaryDirectory() as folder, daemon(folder) as sender:
        time.sleep(2)  # for the coding processes to load
        firsts = []
        for attempt in range(5):
            copy = shutil.copy(path, f"{folder}/{attempt}{path.suffix}")
            name = f"127.0.0.1:{sender.port}/{os.path.basename(copy)}"
            firsts.append(
                run(stillwire.fetch(name, restore=False, on_update=lambda picture: None)).stats.first_picture_s
            )
    return median(firsts) / full


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, nargs="+", help="the last should be a JPEG of about 8 megapixels")
    paths = parser.parse_args().pictures
    rows = [ratios(path) for path in paths]
    table("At 1 bpp", ("", "encode", "decode, repairing", "decode, partial", "restoration"), rows)
    for column, (name, goal) in enumerate(
        (("encode", 2), ("decode", 1.5), ("partial decode", 1.5), ("restoration", 8)), 1
    ):
        target(name, max(row[column] for row in rows), "<=", goal)
    target("first picture over the full encode", first_picture(paths[-1]), "<", 0.25)
    loading = best_time(partial(subprocess.run, [sys.executable, "-c", "import stillwire; stillwire.encode"]))
    for arguments in (["--help"], ["probe", "--help"]):
        seconds = best_time(partial(subprocess.run, [*STILLWIRE, *arguments], stdout=subprocess.DEVNULL))
        target(f"stillwire {' '.join(arguments)} over loading the codecs", seconds / loading, "<", 0.5)
    finish()


if __name__ == "__main__":
    main()
