"""Choosing files, and deleting those that are delivered."""

import os
import shutil
from types import SimpleNamespace

import pytest

from stillwire.sender.push import cleaner
from stillwire.sender.push.selection import Selection


def left(site):
    return sorted(path.relative_to(site.card).as_posix() for path in site.card.rglob("*") if not path.is_dir())


@pytest.mark.parametrize(
    ("include", "exclude", "sent"),
    [
        (["*.jpg"], [], "a.JPG d/b.jpg d/thumbs/c.jpg"),
        ([], ["thumbs"], "a.JPG d/b.jpg e.png"),
        (["d/*"], ["**/thumbs/"], "d/b.jpg"),
        (["e.*", "./d/thumbs"], [], "d/thumbs/c.jpg e.png"),
        (["**/*.jpg"], ["?.jpg"], ""),
    ],
)
def test_patterns(include, exclude, sent):
    names = "a.JPG", "d/b.jpg", "d/thumbs/c.jpg", "e.png"
    assert [name for name in names if not Selection(include, exclude).objection(name, True)] == sent.split()


async def test_only_what_is_delivered_is_deleted(site):
    for number, name in enumerate(("a.jpg", "d/b.png", "thumbs/c.png")):
        site.shoot(name, number)
    await site.put(exclude="thumbs")
    assert left(site) == ["a.jpg", "d/b.png", "thumbs/c.png"]
    shutil.copy(site.shoot("new.png", 7), site.card / "twin.png")
    (site.card / "bad.jpg").write_bytes(b"\xff\xd8\xff broken")
    (site.card / "notes.txt").write_text("mine")
    run = await site.put(exclude="thumbs", delete_delivered=True)
    assert left(site) == ["bad.jpg", "notes.txt", "thumbs/c.png"] and run.fates["thumbs/c.png"] == "skipped"
    assert len(site.names) == 3


async def test_nothing_is_deleted_that_the_inbox_has_lost_refuses_or_has_only_a_preview_of(site):
    site.shoot("a.png", 1)
    await site.put()
    shutil.rmtree(site.inbox)
    await site.start_inbox(inbox_max_bytes=100)
    assert (await site.put(delete_delivered=True)).missing == left(site) == ["a.png"]
    await site.start_inbox()
    run = await site.put(delete_delivered=True, lossless=True, budget="7kB/day")
    assert site.names == left(site) == run.missing == ["a.png"]


async def test_an_empty_card_is_no_error_once_deleting_has_emptied_it(site):
    site.shoot("a.png", 1)
    for _ in range(2):
        assert not (await site.put(delete_delivered=True)).missing and not left(site)


async def test_a_file_that_changed_unseen_is_not_deleted(site, monkeypatch):
    path, origin_if_delivered = site.shoot("a.png", 1), cleaner.Cleaner._origin_if_delivered

    def after_a_rewrite(self, file):
        site.shoot("a.png", 2)
        return origin_if_delivered(self, file._replace(version=file.as_it_is_now().version))

    monkeypatch.setattr(cleaner.Cleaner, "_origin_if_delivered", after_a_rewrite)
    await site.put(delete_delivered=True)
    assert path.exists()


async def test_a_request_is_answered_before_its_file_is_deleted(site, cli):
    data = site.shoot("a.jpg", 1).read_bytes()
    await site.put()
    cli("request", site.stored / "a.png", "--original")
    await site.put(delete_delivered=True, allow_originals=True)
    assert (site.stored / "a.jpg").read_bytes() == data and not left(site)


async def test_the_oldest_delivered_go_when_space_is_short_even_in_an_outage(site, monkeypatch):
    def usage(path):
        return SimpleNamespace(free=1000 * (10 - len(left(site))))

    for number in range(6):
        os.utime(site.shoot(f"{number}.png", number), (1e9 + number, 1e9 + number))
    monkeypatch.setattr(cleaner, "shutil", SimpleNamespace(disk_usage=usage))
    await site.put()
    await site.put(keep_free="6kB")
    assert left(site) == ["2.png", "3.png", "4.png", "5.png"]
    await site.stop_inbox()
    for number in range(6, 11):
        site.shoot(f"n{number}.png", number)
    async with site.running(keep_free="6kB", watch=True) as run:
        await run.until(lambda: "short of space" in "".join(run.messages))
    assert left(site) == sorted(f"n{number}.png" for number in range(6, 11))
