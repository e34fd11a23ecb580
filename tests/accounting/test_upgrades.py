"""A card, an inbox, a mirror and a camera's state as each release left them. The samples are never regenerated."""

import asyncio
import json
import os
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from stillwire.common.references.store import ReferenceStore
from stillwire.common.system.database import Database, IndexUnusable
from stillwire.receiver.storage.marks import read_mark
from stillwire.sender.push.courier import Courier
from stillwire.sender.push.meter import METER_VERSION

GOLDEN = Path(__file__).parents[1] / "golden"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.is_file() and "/." not in str(path)}


async def restore(site, release):
    await site.stop_inbox()
    with zipfile.ZipFile(GOLDEN / f"site-{release}.zip") as archive:
        archive.extractall(site.card.parent)
    for path in site.card.rglob("*.*"):
        os.utime(path, (1.7e9, 1.7e9))
    await site.start_inbox()


@pytest.mark.parametrize("release", ["1.1", "1.2"])
async def test_an_inbox_is_taken_over_as_it_is(site, release):
    await restore(site, release)
    before = contents(site.inbox)
    assert set((await site.put(size=400)).fates.values()) == {"up to date"}
    assert (await site.put(site.card / "exact.png", lossless=True)).fates == {"exact.png": "up to date"}
    assert (await site.put(site.card / "day/original.jpg", original=True)).fates == {"original.jpg": "up to date"}
    assert contents(site.inbox) == before
    assert (await site.put(site.card / "lossy.png", lossless=True)).fates == {"lossy.png": "stored"}
    assert set(contents(site.inbox)) == {*before, site.stored / "lossy.png"}


async def test_a_cameras_index_and_a_mark_are_still_read(site, monkeypatch):
    await restore(site, "1.2")
    monkeypatch.delattr(Courier, "_coded")
    assert list((await site.put(size=400)).fates.values()) == ["up to date"] * 3
    mark = read_mark(site.stored / "exact.png")
    assert (mark.grade.form, mark.grade.complete, mark.grade.pixels, len(mark.seal)) == ("exact", True, 768, 32)


async def test_a_budget_references_and_a_waiting_request_are_still_read(site, cli):
    await restore(site, "1.2-requests")
    status = json.loads(cli("cameras", site.inbox, "--json")[1])
    assert (status["budget_bytes"], status["requests"][0]["status"]) == (50_000_000, "waiting")
    with closing(Database(site.state / "stillwire/budget.db", "", METER_VERSION)) as budget:
        assert status["bytes_used"] < budget.read("SELECT spent FROM allowances")[0][0] < 9000
    assert [each.coded_bytes for folder in site.state.glob("*/references/*") for each in ReferenceStore(folder).held()]
    await site.put(size=900, tune="looks", budget="50MB/month")
    assert json.loads(cli("cameras", site.inbox, "--json")[1])["requests"][0]["status"] != "waiting"


async def test_a_mirror_is_taken_over_as_it_is(site, spawn, free_port):
    await restore(site, "1.1")
    before = contents(mirror := site.card.parent / "mirror")
    spawn("serve", site.card, "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    getting = spawn("get", f"{address}/", "-o", mirror, "--size=400")
    assert await asyncio.to_thread(getting.wait) == 0 and "3 of 3 pictures were up to date" in getting.messages
    assert contents(mirror) == before


def test_an_index_of_a_later_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "index.db")) as later:
        later.execute("PRAGMA user_version = 2")
    before, troubles = path.read_bytes(), []
    with pytest.raises(IndexUnusable, match="version 2"):
        Database(path, "CREATE TABLE t (a);", 1).read("SELECT a FROM t")
    with closing(Database(path, "CREATE TABLE t (a);", 1, troubles.append)) as lenient:
        assert lenient.read("SELECT a FROM t") == [] and "version 2" in troubles[0]
    assert path.read_bytes() == before
