"""Time and peak memory from 0.8 to 50 megapixels, against one plain OpenJPEG call."""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from harness import STILLWIRE, daemon, finish, process_figure, table, target
from PIL import Image

MEGAPIXELS = (0.8, 8, 50)
_PLAIN_ENCODE = "Image.open(sys.argv[1]).save(sys.argv[2], mct=1, **eval(sys.argv[3]))"
_PLAIN_DECODE = "Image.open(sys.argv[1]).load()"


def family(pid):
    children = [int(n) for path in Path(f"/proc/{pid}/task").glob("*/children") for n in path.read_text().split()]
    return [pid, *(member for child in children for member in family(child))]


@contextmanager
def peak_memory(pid):
    """A list whose one item ends as the greatest total resident size of the process and its children."""
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.004):
            with suppress(OSError, TypeError):  # a process ended while being read
                peak[0] = max(peak[0], sum(process_figure(member, "VmRSS") for member in family(pid)))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


def measured(*command):
    started = time.monotonic()
    with (
        subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process,
        peak_memory(process.pid) as peak,
    ):
        assert process.wait() == 0, command
    return peak[0], time.monotonic() - started


def plain(statement, *arguments):
    return measured(
        sys.executable, "-c", f"import sys, time; from PIL import Image; {statement}; time.sleep(0.05)", *arguments
    )[0]


def one_size(folder, name, lossless):
    """Seconds, whole peaks, and peaks above idle over a plain call's. Idle is the same on a tiny picture."""
    settings = "{}" if lossless else "dict(irreversible=True, quality_layers=[24])"
    encodes = [plain(_PLAIN_ENCODE, folder / each, folder / f"{each}.jp2", settings) for each in ("tiny.jpg", name)]
    decodes = [plain(_PLAIN_DECODE, folder / f"{each}.jp2") for each in ("tiny.jpg", name)]
    sending, receiving = [], []
    with daemon(folder) as sender:
        time.sleep(2)
        for each in ("tiny.jpg", name):
            with peak_memory(sender.pid) as peak:
                flags = ["-o", folder / "out.tif", *["--lossless"] * lossless]
                memory, seconds = measured(*STILLWIRE, "get", f"127.0.0.1:{sender.port}/{each}", *flags)
            sending.append(peak[0])
            receiving.append(memory)
    sender_peak, receiver_peak, encode_peak, decode_peak = (b - a for a, b in (sending, receiving, encodes, decodes))
    return seconds, sending[1] / 1e6, receiving[1] / 1e6, sender_peak / encode_peak, receiver_peak / decode_peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="a photograph, which is cropped or tiled to each size")
    photo = Image.open(parser.parse_args().picture).convert("RGB")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        photo.resize((64, 48)).save(folder / "tiny.jpg")
        for megapixels in MEGAPIXELS:
            canvas = Image.new("RGB", (round((megapixels * 4e6 / 3) ** 0.5), round((megapixels * 3e6 / 4) ** 0.5)))
            for x in range(0, canvas.width, photo.width):
                for y in range(0, canvas.height, photo.height):
                    canvas.paste(photo, (x, y))
            canvas.save(folder / f"{megapixels}.jpg", quality=92)
        for lossless, label in ((False, "1 bpp"), (True, "lossless")):
            rows = [(f"{size:g}", *one_size(folder, f"{size}.jpg", lossless)) for size in MEGAPIXELS]
            table(
                label, ("megapixels", "seconds", "sender MB", "receiver MB", "sender / plain", "receiver / plain"), rows
            )
            for column, name in enumerate(("time", "sender memory", "receiver memory"), 1):
                each = [row[column] / size for row, size in zip(rows, MEGAPIXELS, strict=True)]
                target(
                    f"{label}: greatest growth of {name} per pixel", max(each[1] / each[0], each[2] / each[1]), "<=", 1
                )
            for column, name in ((4, "sender"), (5, "receiver")):
                target(f"{label}: {name}'s memory over a plain call's", max(row[column] for row in rows), "<=", 1.5)
    finish()


if __name__ == "__main__":
    main()
