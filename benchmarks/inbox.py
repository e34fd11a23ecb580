"""How many cameras one inbox serves at a picture each every 15 minutes, and its page with 100,000 pictures."""

import argparse
import asyncio
import os
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

from harness import STILLWIRE, background, best_time, finish, process_figure, table, target
from perceptual import scores
from PIL import Image
from playwright.sync_api import sync_playwright

from stillwire.common.links.address import parse_address
from stillwire.common.pictures import image_out
from stillwire.common.pictures.image_in import Policy
from stillwire.common.schemes.predicted import Basis
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.system.runtime import cancel, run
from stillwire.common.wire.camera_key import CameraKey
from stillwire.common.wire.key_file import create_key_file, read_key
from stillwire.common.wire.offer import Holding, origin_of
from stillwire.common.wire.stream import PartialStream
from stillwire.receiver.storage.grade import LOSSY, Grade
from stillwire.receiver.storage.output_folder import OutputFolder
from stillwire.receiver.storage.picture_index import Copy
from stillwire.sender.push.coding import code
from stillwire.sender.push.dialogue import Dialogue
from stillwire.sender.push.offers import Offers
from stillwire.sender.push.order import PushOrder
from stillwire.sender.push.record import Record
from stillwire.sender.sources.folder import Frame

SPEC, INTERVAL, PICTURES = Spec(size=8000, tune="looks"), 900, 5


def coded_scene(scene):
    """Beforehand, so that the cameras here take next to none of the processor."""
    chain, held = [], ()
    for path in sorted(scene.glob("*.jpg"))[:PICTURES]:
        chain.append(code(Frame(path.name, path.read_bytes()), PushOrder("c", SPEC, Policy()), True, Basis(held)))
        held = (chain[-1].reference, *held)
    return chain


async def camera(name, port, key, chain):
    to, own = parse_address(f"127.0.0.1:{port}"), CameraKey.derived(key, name)
    offers, order = Offers(to, own, None, None, True), PushOrder(name, SPEC, Policy(), own)
    dialogue, offering = Dialogue(offers, order, Record(None, order, "", print)), asyncio.create_task(offers.run())
    for number, each in enumerate(chain):
        assert (await dialogue.offer(origin_of(each.file_hash), f"{number}.jpg", each)).holding == Holding.WHOLE
    await cancel(offering)


def capacity(chain, count, at_once, saved_format):
    async def all_cameras(port, key):
        places = asyncio.Semaphore(at_once)

        async def in_turn(number):
            async with places:
                await camera(f"camera {number}", port, key, chain)

        await asyncio.gather(*map(in_turn, range(count)))

    with tempfile.TemporaryDirectory() as folder:
        create_key_file(key := Path(folder, "key"))
        serve = ["serve", "--inbox", Path(folder, "in"), "--listen=127.0.0.1:0", "--key-file", key]
        with background([*STILLWIRE, *serve, "--format", saved_format], r"serving .* on \S+:(\d+) ") as inbox:
            began, before = time.monotonic(), _cpu(inbox.pid)
            run(all_cameras(int(inbox.match[1]), read_key(key)))
            seconds, cpu = (
                (now - then) / (count * len(chain))
                for now, then in ((time.monotonic(), began), (_cpu(inbox.pid), before))
            )
            memory = process_figure(inbox.pid, "VmHWM") // 10**6
    return at_once, saved_format, round(1000 * cpu), round(INTERVAL / seconds, -2), memory


def _cpu(pid):
    """With the threads that have ended."""
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def formats(chain):
    (stream := PartialStream(1, chain[0].length)).add(0, chain[0].payload.stream)
    shown, rows = render(stream, restore_by=float("inf")), []
    with tempfile.TemporaryDirectory() as folder:
        for name, (suffix, _) in image_out.SAVED_FORMATS.items():
            path = image_out.save(shown, Path(folder, f"a{suffix}"), is_compact=True).path
            rows.append((name, path.stat().st_size // 1000, scores(shown.image, Image.open(path))[0]))
    table("A saved 8 kB picture", ("--format", "kB", "SSIMULACRA2 against the PNG"), rows)


def page_seconds(picture, count):
    """To the first screen with its pictures, and to a day long ago."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        with closing(OutputFolder(Path(folder), True)) as output, output.index.database.transaction():
            for number in range(count):
                (path := Path(folder, f"camera {number % 3}/{number}.jpg")).parent.mkdir(exist_ok=True)
                shutil.copy(picture, path) if number < 3000 or number > count - 500 else path.touch()
                os.utime(path, (taken := 1_700_000_000 + 300 * number, taken))
                output.index.save(Copy(path.parent.name, f"{number:024x}", path, Grade(1, 8000, True, LOSSY)))
        headless = {name: value for name, value in os.environ.items() if name not in ("DISPLAY", "BROWSER")}
        serve = [*STILLWIRE, "serve", "--inbox", folder, "--listen=127.0.0.1:0", "--view"]
        with background(serve, r"viewer at (\S+)", env=headless) as inbox:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

            def wait(page):
                page.wait_for_function("() => document.querySelectorAll('.tile img')[9]?.naturalWidth")

            def first_screen():
                (page := browser.new_page()).goto(inbox.match[1])
                wait(page)
                return page

            def long_ago(page):
                page.fill("#day", "2023-11-15")
                wait(page)

            pages = []
            return best_time(lambda: pages.append(first_screen()), 3), best_time(lambda: long_ago(pages.pop()), 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", type=Path, help="a folder of one camera's JPEG files")
    args = parser.parse_args()
    chain = coded_scene(args.scene)
    rows = [capacity(chain, *each) for each in ((6, 2, "png"), (40, 40, "png"), (40, 40, "jpeg"))]
    table("One inbox", ("cameras at once", "--format", "ms of CPU a picture", "cameras", "peak MB"), rows)
    formats(chain)
    few, many = (page_seconds(next(args.scene.glob("*.jpg")), count) for count in (400, 100_000))
    table("Seconds in the page", ("pictures", "first screen", "another day"), [(400, *few), (100_000, *many)])
    target(
        "the page with 100,000 pictures over one with 400",
        max(a / b for a, b in zip(many, few, strict=True)),
        "<=",
        1.5,
    )
    finish()


if __name__ == "__main__":
    main()
