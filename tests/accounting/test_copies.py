"""Which of two copies is kept."""

import asyncio
import json
import os
import shutil
import threading
from dataclasses import replace

import pytest
from mishaps import number_of, tinted_file
from PIL import Image, ImageDraw
from samples import photo, same

from stillwire.receiver.storage.grade import EXACT, LOSSY, ORIGINAL, Grade
from stillwire.receiver.storage.output_folder import OutputFolder

LOSSLESS, LONGER = {"lossless": True}, {"size": 3000}


def chart():
    """It codes in fewer bytes without loss than it may with."""
    ImageDraw.Draw(image := Image.new("RGB", (640, 480), "white")).rectangle((64, 64, 319, 255), "navy")
    return image


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (Grade(100, 10, True, EXACT), Grade(100, 50, True, LOSSY)),
        (Grade(100, 50, True, LOSSY), Grade(100, 49, True, LOSSY)),
        (Grade(100, 50, True, LOSSY), Grade(100, 20, False, EXACT)),
        (Grade(0, 0, True, ORIGINAL), Grade(100, 50, True, EXACT)),
    ],
)
def test_one_copy_covers_another(better, worse):
    assert better.covers(worse) and not worse.covers(better)


def test_a_small_exact_copy_and_a_large_rough_one_are_both_kept():
    small, large = Grade(25, 500, True, EXACT), Grade(100, 50, True, LOSSY)
    assert not small.covers(large) and not large.covers(small)


@pytest.mark.parametrize("orders", [(LOSSLESS, LONGER), (LONGER, LOSSLESS)])
async def test_an_exact_copy_wins_in_either_order(site, orders):
    chart().save(site.card / "chart.png")
    for flags in orders:
        await site.put(**flags)
    assert site.names == ["chart.png"] and same(Image.open(site.stored / "chart.png"), chart())


@pytest.mark.parametrize("size", [600, 2000])
async def test_metadata_is_added_and_then_kept(site, size):
    site.shoot("a.jpg", 7)
    await site.put(size=2000)
    await site.put(size=size, keep_metadata=True)
    assert Image.open(site.stored / "a.png").getexif()[271] == "maker 7"
    await site.put(size=3000)
    assert Image.open(site.stored / "a.png").getexif()[271] == "maker 7" and site.names == ["a.png"]


async def test_an_original_takes_its_name_from_a_lossy_copy(site):
    source = site.shoot("a.png", 1)
    await site.put(size=600)
    await site.put(original=True)
    assert site.names == ["a.png"] and (site.stored / "a.png").read_bytes() == source.read_bytes()


async def test_a_copy_that_a_power_cut_left_beside_its_better_is_cleared(site):
    source = site.shoot("a.jpg", 1)
    await site.put(size=600)
    (site.stored / "a.jpg").write_bytes(source.read_bytes())
    assert (await site.put(original=True)).fates == {"a.jpg": "up to date"} and site.names == ["a.jpg"]


@pytest.mark.parametrize("flags", [LONGER, {"original": True}])
async def test_a_file_that_was_replaced_before_a_power_cut_is_not_taken_for_edited(site, flags):
    site.shoot("a.png", 1)
    await site.put(size=600)
    await site.stop_inbox()
    rows = (index := site.inbox / ".stillwire/index.db").read_bytes()
    await site.start_inbox()
    await site.put(**flags)
    await site.stop_inbox()
    index.write_bytes(rows)
    await site.start_inbox()
    assert (await site.put(**flags)).fates == {"a.png": "up to date"} and site.names == ["a.png"]


@pytest.mark.parametrize("flags", [(), ("--original",)])
async def test_a_mirror_sees_a_rewrite_within_a_second_and_keeps_both(cli, spawn, free_port, folder, flags):
    (folder / "photo.png").unlink()
    (folder / "up.jpg.part").write_bytes(tinted_file(9, ".jpg"))
    spawn("serve", folder, "--allow-originals", "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    for number in (1, 2):
        (folder / "a.bmp").write_bytes(tinted_file(number, ".bmp"))
        os.utime(folder / "a.bmp", (1e9 + number / 10,) * 2)
        assert (await asyncio.to_thread(spawn("get", f"{address}/", "-o", "out", *flags).wait)) == 0
    kept = {name.partition(".")[0][:2]: number_of(Image.open(f"out/{name}")) for name in os.listdir("out")}
    assert kept == {"a": 2, "a-": 1}


@pytest.mark.parametrize("mode", ["udp", "tcp"])
def test_a_mirror_upgrades_pictures_whose_previews_it_holds(cli, served, folder, mode):
    photo((200, 150)).save(folder / "other.png")
    for size in ("2kB", "6kB"):
        status, out, _ = cli("get", f"{served}/", "-o", "out", "--size", size, "--mode", mode, "--json")
    assert status == 0 and [json.loads(line)["bytes_reused"] > 1900 for line in out.splitlines()] == [True, True]


def test_a_mirror_that_has_better_is_up_to_date_whatever_the_dates(cli, served, folder):
    (folder / "trip [2026]").mkdir()
    chart().save(source := folder / "trip [2026]/a.png")
    target = f"{served}/trip [2026]/*.png"
    assert cli("get", target, "-o", "out", "--lossless")[0] == 0
    os.utime(source, (1e9, 1e9))
    for address in (target, target.replace("127.0.0.1", "localhost")):
        assert cli("get", address, "-o", "out", "--size=3kB") == (0, "", "stillwire: 1 of 1 pictures were up to date\n")
    (saved,) = (os.path.join(parent, name) for parent, _, names in os.walk("out") for name in names)
    assert same(Image.open(saved), chart())


def test_a_mirrors_copy_is_not_moved_while_another_name_takes_it_over(cli, served, folder, monkeypatch):
    mirror = "get", f"{served}/", "-o", "out", "--size", "3kB"
    assert cli(*mirror)[0] == 0
    shutil.copy(folder / "photo.png", folder / "twin.png")
    take_over, movers = OutputFolder.take_over, []

    def raced(output, label, source, move):
        def step_aside():
            with output.index.database.transaction():
                output._move(replace(source), source.path.with_name("aside.png"))

        movers.append(threading.Thread(target=step_aside))
        movers[-1].start()
        movers[-1].join(0.2)
        take_over(output, label, source, move)

    monkeypatch.setattr(OutputFolder, "take_over", raced)
    assert cli(*mirror)[0] == 0
    movers[0].join()
    assert same(Image.open("out/twin.png"), Image.open("out/aside.png"))
