"""Noticing new files, with the system's notifications and without."""

import asyncio
import os
import shutil
import time
from contextlib import aclosing

import pytest
from samples import photo

import stillwire
from stillwire.sender.sources.folder import PictureFolder


@pytest.fixture(params=["notified", "polled"], autouse=True)
def means(request, monkeypatch):
    monkeypatch.setenv("WATCHFILES_FORCE_POLLING", "1" * (request.param == "polled"))
    return request.param


async def test_newest_means_last_to_arrive(sender, folder, tmp_path):
    def arrive(name, width, date):
        photo((width, 8)).save(tmp_path / "staged.png")
        os.utime(tmp_path / "staged.png", (date, date))
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        os.rename(tmp_path / "staged.png", folder / name)

    arrive("future.png", 9, time.time() + 10**6)
    arrive("present.png", 10, time.time())
    async with aclosing(stillwire.follow(f"127.0.0.1:{sender.port}/")) as frames, asyncio.timeout(60):
        assert (await anext(frames)).name == "present.png"
        for width, (name, date) in enumerate(
            (("a.png", 2**33), ("b.png", 1000), ("new/deep/c.png", 5), ("a.png", 1)), 11
        ):
            arrive(name, width, date)
            (folder / "photo.png").chmod(0o600 + width)
            assert ((result := await anext(frames)).name, result.image.width) == (name, width)
        shutil.rmtree(folder)
        arrive("again.png", 30, 7)
        while (await anext(frames)).name != "again.png":
            pass


async def test_an_idle_follower_of_a_slow_folder_causes_no_scans(sender, monkeypatch):
    scans, walk = [], PictureFolder.walk
    monkeypatch.setattr(PictureFolder, "walk", lambda *given: (scans.append(1), time.sleep(0.05), walk(*given))[-1])
    async with aclosing(stillwire.follow(f"127.0.0.1:{sender.port}/")) as frames:
        await anext(frames)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(frames), 2.5)
    assert len(scans) <= 2
