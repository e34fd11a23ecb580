"""What each end remembers, and what it costs to lose that."""

import os
import shutil

import pytest
from mishaps import number_of
from PIL import Image

from stillwire.common.system import attributes, stamps
from stillwire.sender.push.courier import Courier


def numbers_in(folder):
    return sorted(number_of(Image.open(path)) for path in folder.rglob("*.png"))


async def test_a_delivered_file_is_not_coded_again_wherever_the_inbox_moves(site, monkeypatch):
    site.shoot("today/a.jpg", 1)
    await site.put()
    monkeypatch.delattr(Courier, "_coded")
    site.port = 0
    await site.start_inbox()
    os.rename(site.card / "today", site.card / "monday")
    shutil.copy(site.card / "monday/a.jpg", site.card / "copy.jpg")
    run = await site.put()
    assert set(run.fates.values()) <= {"up to date", "duplicate"} and len(run.fates) == 2
    assert site.names == ["today/a.png"]


@pytest.mark.parametrize("watch", [False, True])
async def test_better_quality_and_a_lost_store_send_what_is_missing(site, watch):
    source = site.shoot("a.jpg", 1)

    async def send(**flags):
        async with site.running(watch=watch, **flags) as run:
            await run.until(lambda: run.fates.get("a.jpg") == "stored")

    await send(size=600)
    await send(original=True)
    assert site.names == ["a.jpg"]
    await site.stop_inbox()
    shutil.rmtree(site.inbox)
    await site.start_inbox()
    await send(original=True)
    assert (site.stored / "a.jpg").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("has_change_times", [True, False])
async def test_a_new_picture_with_an_old_name_size_and_date_is_sent(site, monkeypatch, has_change_times):
    if not has_change_times:
        monkeypatch.setattr(stamps, "change_time_ns", lambda status: 0)
    for folder, number in (("left", 1), ("left", 2), ("right", 3)):
        os.utime(site.shoot(f"{folder}/1.bmp", number), (1e9, 1e9))
        await site.put(*site.card.iterdir())
    assert numbers_in(site.stored) == [1, 2, 3]


async def test_what_the_operator_moved_edited_or_broke(site):
    for number, name in enumerate(("moved", "edited", "broken")):
        site.shoot(f"{name}.png", number)
    await site.put(size=1000)
    (site.stored / "moved.png").unlink()
    Image.open(edited := site.stored / "edited.png").rotate(180).save(edited)
    mine = edited.read_bytes()
    os.truncate(site.stored / "broken.png", 300)
    run = await site.put(size=1000)
    assert run.fates == {"moved.png": "up to date", "edited.png": "up to date", "broken.png": "stored"}
    assert number_of(Image.open(site.stored / "broken.png")) == 2
    shutil.rmtree(site.state)
    assert set((await site.put(size=1000)).fates.values()) == {"up to date"}
    assert site.names == ["broken.png", "edited.png"]
    await site.put(lossless=True)
    assert edited.read_bytes() == mine and len(site.names) == 4


@pytest.mark.parametrize("witness", ["state", "inbox", "card"])
async def test_skipping_never_leaves_out_what_came_after_the_first_run(site, monkeypatch, witness):
    attributes.write_attribute(str(site.card), "trial", b"1")
    if witness == "card" and not attributes.read_attribute(str(site.card), "trial"):
        pytest.skip("needs extended attributes")
    if witness != "card":
        monkeypatch.setattr(attributes, "_PREFIX", "unsupported.")
    if witness != "inbox":
        await site.stop_inbox()
    site.shoot("old.jpg", 1)
    async with site.running(watch=True, skip_existing=True) as run:
        await run.until(lambda: run.fates and (witness != "inbox" or run.upload._has_greeted))
    site.shoot("outage.jpg", 2)
    if witness != "state":
        shutil.rmtree(site.state)
    await site.start_inbox()
    async with site.running(watch=True, skip_existing=True) as run:
        await run.until(lambda: run.fates.get("outage.jpg") == "stored")
    assert (run.fates["old.jpg"], site.names) == ("skipped", ["outage.png"])
    assert (await site.put()).fates == {"old.jpg": "stored", "outage.jpg": "up to date"}


async def test_a_long_name_keeps_its_folders_in_small_packets(site):
    site.shoot(name := f"2026-12-21-north-gate/camera-one/{'x' * 64}.png", 1)
    await site.put(packet_size=128, size=600)
    await site.put(size=900)
    assert site.names == [name]


async def test_originals_under_one_name_are_each_stored_once(site):
    for number in range(3):
        site.shoot("snap.jpg", number)
        await site.put(original=True)
    (site.stored / "snap.jpg").unlink()
    shutil.rmtree(site.state)
    assert (await site.put(original=True)).fates == {"snap.jpg": "up to date"} and len(site.names) == 2
