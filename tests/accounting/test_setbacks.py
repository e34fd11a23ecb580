"""One failure does not stop the rest."""

import asyncio
import os
import shutil
import subprocess
import sys
from collections import namedtuple

import pytest
from mishaps import Disks, clip_file

from stillwire.common.system import notifications
from stillwire.sender.sources import folder_index


async def test_what_the_inbox_cannot_store_is_named_and_tried_again(site, tmp_path, caplog):
    for number, name in enumerate(("a.jpg", "day1/b.jpg", "x.jpg", "x.png/c.jpg")):
        site.shoot(name, number)
    site.stored.mkdir()
    (site.stored / "day1").symlink_to(tmp_path)
    run = await site.put()
    assert (run.missing, list(run.fates.values()).count("stored")) == (["day1/b.jpg"], 3)
    assert "cannot store 'cam/day1/b.jpg'" in caplog.text
    async with site.running(watch=True) as run:
        await run.until(lambda: run.fates.get("day1/b.jpg") == "refused")
        (site.stored / "day1").unlink()
        await run.until(lambda: run.fates["day1/b.jpg"] == "stored")
    assert (run.missing, len(site.names)) == ([], 4)


async def test_a_refused_picture_goes_once_the_limit_is_raised(site):
    site.shoot("a.png", 1)
    await site.start_inbox(inbox_max_bytes=1000)
    async with site.running(watch=True, lossless=True) as run:
        await run.until(lambda: run.fates.get("a.png") == "refused")
        await site.start_inbox()
        await run.until(lambda: run.fates["a.png"] == "stored")
    assert site.names == ["a.png"]


async def test_an_original_needs_room_only_for_itself(site, monkeypatch):
    (site.card / "small.mp4").write_bytes(b"".join(map(clip_file, range(10))))
    (site.card / "large.mp4").write_bytes(b"".join(map(clip_file, range(100))))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(100_200_000))
    assert (await site.put(original=True)).fates == {"small.mp4": "stored", "large.mp4": "refused"}


async def test_a_full_state_disk_does_not_end_watching(site, monkeypatch):
    Disks(monkeypatch).full.add(site.state)
    async with site.running(watch=True) as run:
        site.shoot("a.jpg", 1)
        await run.until(lambda: run.fates.get("a.jpg") == "stored")
    assert "camera.db" in run.messages[0]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
async def test_a_full_log_does_not_end_watching(site):
    for number in range(3):
        site.shoot(f"{number}.jpg", number)
    command = [sys.executable, "-m", "stillwire", "put", site.card, "--watch", "--name=cam", "--lossless"]
    with open("/dev/full", "w") as full:
        watching = subprocess.Popen([*command, f"--to=127.0.0.1:{site.port}"], stdout=full, stderr=full)
    try:
        async with asyncio.timeout(60):
            while (len(site.names) < 3 or any((site.inbox / ".stillwire/parts").iterdir())) and watching.poll() is None:
                await asyncio.sleep(0.05)
        assert watching.poll() is None
    finally:
        watching.kill()
        watching.wait()


@pytest.mark.parametrize("watcher", ["the system's", "watchfiles"])
async def test_a_watched_folder_may_vanish_and_hold_odd_names(site, monkeypatch, watcher):
    if watcher == "watchfiles":
        pytest.importorskip("watchfiles")
        monkeypatch.setattr(folder_index, "notifications_for", notifications.TreeWatch)
    monkeypatch.setattr(folder_index, "_POLLING_REST", 1e9)  # so that no routine scan comes to the rescue
    monkeypatch.setattr(folder_index, "_LEAST_NOTIFIED_SECONDS", 1e9)
    await site.stop_inbox()
    site.shoot("waiting.jpg", 1)
    async with site.running(watch=True) as run:
        await run.until(lambda: run.upload.has_listed)
        os.rename(site.card, out := site.card.with_name("out"))
        await site.start_inbox()
        await asyncio.sleep(0.3)
        shutil.copytree(out, site.card)
        odd = os.fsdecode(b"caf\xe9.jpg") if sys.platform == "linux" else "café.jpg"
        for number, name in enumerate(("waiting.jpg", odd, "deep/down/new.jpg", "deep/down/newer.jpg"), 1):
            site.shoot(name, number)
            await run.until(lambda name=name: run.fates.get(name) in ("stored", "up to date"))
    assert (run.missing, len(site.names)) == ([], 4)
