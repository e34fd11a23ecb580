"""Every file is delivered, waiting or named."""

import asyncio
import json
import os
import signal
import sys
from collections import Counter

import pytest
from mishaps import clip_file, tinted_file
from PIL import Image
from samples import photo

from stillwire.sender.push import upload

RAW = b"FUJIFILMCCD-RAW " + clip_file(1) * 20


@pytest.fixture
def card(site, tmp_path):
    site.shoot("good.jpg", 1)
    (tmp_path / "other disk").mkdir()
    (site.card / "DCIM").symlink_to(tmp_path / "other disk")
    site.shoot("DCIM/linked.jpg", 2)
    (site.card / "DCIM/loop").symlink_to(site.card)
    (site.card / "outside.jpg").symlink_to(site.shoot("../outside.jpg", 3))
    (site.card / "broken.jpg").symlink_to("nowhere")
    contents = {"empty.jpg": b"", "zeroed.jpg": bytes(512) + clip_file(2), "a.raf": RAW, "notes.txt": b"12 volts"}
    for name, data in (contents | {"clip.mp4": clip_file(3), ".hidden": b"1", "up.jpg.part": b"1"}).items():
        (site.card / name).write_bytes(data)
    return site.card


async def test_each_file_has_its_fate_and_the_inbox_hears_of_failures(site, card, caplog):
    run = await site.put()
    assert run.fates == {
        **dict.fromkeys(["good.jpg", "DCIM/linked.jpg", "outside.jpg"], "stored"),
        **dict.fromkeys(["notes.txt", "clip.mp4"], "no picture"),
        **{"broken.jpg": "unreadable", "empty.jpg": "empty", "zeroed.jpg": "damaged", "a.raf": "unsupported"},
        **{".hidden": "hidden", "up.jpg.part": "temporary"},
    }
    assert run.missing == ["a.raf", "broken.jpg", "empty.jpg", "zeroed.jpg"]
    assert all(f"the camera cannot send 'cam/{name}'" in caplog.text for name in run.missing)


async def test_originals_carry_clips_and_damaged_files(site, card):
    assert (await site.put(original=True)).missing == ["broken.jpg", "empty.jpg"]
    for name in ("zeroed.jpg", "a.raf", "clip.mp4", "notes.txt", "good.jpg"):
        assert (site.stored / name).read_bytes() == (card / name).read_bytes()
    assert len(site.names) == 7


async def test_long_lists_are_summarised_and_text_files_are_no_failure(site, spawn):
    site.shoot("a.jpg", 1)
    for number in range(30):
        (site.card / f"{number}.txt").write_text("notes")
    command = "put", site.card, "--to", f"127.0.0.1:{site.port}"
    assert await (plain := spawn(*command)).ended() == 0
    assert plain.messages.count("is left out") == 10 and "and 20 more files: no picture" in plain.messages
    assert await (listed := spawn(*command, "--json")).ended() == 0
    assert Counter(json.loads(line)["status"] for line in listed.stdout) == {"no picture": 30, "up to date": 1}


async def test_a_cut_jpeg_sends_what_can_be_read_and_later_the_whole(site):
    photo().save(path := site.card / "a.jpg", quality=90)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    assert "cut short" in "".join((await site.put()).outcomes["a.jpg"].notes)
    assert Image.open(site.stored / "a.png").width == 256
    path.write_bytes(whole)
    assert not (await site.put()).outcomes["a.jpg"].notes and site.names == ["a.png"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open")
@pytest.mark.parametrize("name", ["open.raf", "open.jpg"])
async def test_an_open_file_is_never_taken_for_whole_whatever_its_date(site, monkeypatch, name):
    monkeypatch.setattr(upload, "_WRITER_PATIENCE", 0.3)
    whole = RAW if name == "open.raf" else tinted_file(1, ".jpg")
    with open(site.card / name, "wb", buffering=0) as file:
        file.write(whole[:900])
        os.utime(file.name, (1e9, 1e9))
        assert ((run := await site.put(original=True)).fates, run.missing) == ({name: "waiting"}, [name])
        file.write(whole[900:])
    await site.put(original=True)
    assert site.names == [name] and (site.stored / name).read_bytes() == whole


async def test_a_file_that_is_appended_to_is_stored_once(site):
    for end in (9000, 30_000, None):
        (site.card / "a.raf").write_bytes(RAW[:end])
        await site.put(original=True)
    assert site.names == ["a.raf"] and (site.stored / "a.raf").read_bytes() == RAW


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open")
@pytest.mark.parametrize("is_writing", [False, True])
async def test_sigterm_exits_0_only_with_nothing_missing(site, spawn, is_writing):
    site.shoot("a.jpg", 1)
    watching = spawn("put", site.card, "--watch", "--to", f"127.0.0.1:{site.port}")
    assert await asyncio.to_thread(watching.stdout.readline) == "a.jpg: stored\n"
    with open(site.card / ("b.jpg" if is_writing else ".b"), "wb", buffering=0) as file:
        file.write(tinted_file(2, ".jpg")[:900])
        watching.send_signal(signal.SIGTERM)
        assert await watching.ended() == is_writing
    assert ("b.jpg" in watching.messages) == is_writing
