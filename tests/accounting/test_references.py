"""References between a camera and its inbox, and between a sender and its followers and mirrors."""

import asyncio
import json
import math
import random
import shutil
from contextlib import aclosing, suppress
from pathlib import Path

import pytest
from PIL import Image
from scenes import Chain, StreamBytes, scene, shown, unrelated

import stillwire
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.schemes import predicted
from stillwire.receiver.storage.marks import read_mark
from stillwire.simulation.relay import Relay

FLAGS = {"size": 3000, "tune": "looks"}


def shoot(folder, number, name=None, image=None):
    (path := folder / (name or f"{number:03}.png")).parent.mkdir(parents=True, exist_ok=True)
    (image or scene(number)).save(path.with_name(".new.png"))
    return path.with_name(".new.png").rename(path)


def alone(image):
    return psnr(image, shown(Chain().code(image).coded.stream).image)


def used(run):
    return [outcome.references for _, outcome in sorted(run.outcomes.items())]


def stores(folder):
    return sorted(folder.rglob("*.ref"))


async def put_each(site, numbers, **flags):
    return [used(await site.put(shoot(site.card, number), **FLAGS, **flags))[0] for number in numbers]


async def test_one_run_for_each_picture_across_restarts(site):
    assert await put_each(site, range(2)) == [0, 1]
    await site.start_inbox()
    (site.stored / "000.png").unlink()
    assert await put_each(site, range(2, 5)) == [2, 3, 3]
    assert psnr(scene(4), Image.open(site.stored / "004.png")) > alone(scene(4)) + 2
    assert Image.open(site.stored / "004.png").info["Stillwire"].endswith(" references")
    assert await put_each(site, [5], no_reference=True) == [0]
    assert "references" not in Image.open(site.stored / "005.png").info["Stillwire"]


async def test_a_backlog_of_two_cameras_gets_previews_first_and_costs_no_more(site):
    for number in range(4):
        shoot(site.card, number, f"a/{number}.png")
        shoot(site.card, number, f"b/{number}.png", scene(number, turn=Image.Transpose.FLIP_TOP_BOTTOM))
    async with Relay(site.port, Channel(0)) as relay:
        site.port, sent, fates = relay.port, StreamBytes(relay), []
        async with site.running(**FLAGS) as run:
            note = run.upload.tally.on_outcome
            run.upload.tally.on_outcome = lambda outcome: (note(outcome), fates.append(outcome.fate))
            await run.task
        assert set((await site.put(**FLAGS)).fates.values()) == {"up to date"}
    assert fates == ["preview"] * 8 + ["stored"] * 8
    assert sorted(used(run)) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert int(sent) < 8 * 3200
    assert all(read_mark(path).grade.coded_bytes > 2600 for path in site.stored.rglob("*.png"))


async def test_a_backlog_of_unrelated_pictures_keeps_no_references(site):
    for number in range(5):
        shoot(site.card, number, image=unrelated(number))
    assert used(await site.put(**FLAGS)) == [0] * 5
    assert not stores(site.state) and not stores(site.inbox)


@pytest.mark.parametrize("end", ["state", "inbox"])
@pytest.mark.parametrize("mishap", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-5] + b"wrong")])
async def test_a_lost_or_damaged_store_costs_one_self_contained_picture(site, end, mishap):
    async with Relay(site.port, Channel(0)) as relay:
        site.port = relay.port
        await put_each(site, range(2))
        for path in stores(getattr(site, end)):
            mishap(path)
        sent = StreamBytes(relay)
        assert await put_each(site, [2]) == [0] and int(sent) < 3100
        assert await put_each(site, [3]) == [1]
    assert psnr(scene(2), Image.open(site.stored / "002.png")) >= alone(scene(2))


async def test_an_inbox_that_predicts_otherwise_gets_the_picture_alone(site, monkeypatch):
    await put_each(site, [0])
    monkeypatch.setattr(predicted, "checksum", lambda planes: 0)  # the camera codes in another process
    assert await put_each(site, [1]) == [0]
    assert psnr(scene(1), Image.open(site.stored / "001.png")) >= alone(scene(1))


async def test_a_cut_picture_continues_and_an_upgrade_pays_the_difference(site):
    async with Relay(site.port, Channel(0)) as relay:
        site.port = relay.port
        await put_each(site, [0])
        (sent := StreamBytes(relay)).limit = 1500
        async with site.running(shoot(site.card, 1), **FLAGS) as run:
            await run.until((site.stored / "001.png").exists)
        sent.limit = math.inf
        assert used(await site.put(site.card / "001.png", **FLAGS)) == [1] and int(sent) < 3100
        first = psnr(scene(1), Image.open(site.stored / "001.png"))
        await site.put(site.card / "001.png", size=8000, tune="looks")
        assert int(sent) < 8300
    assert site.names == ["000.png", "001.png"] and psnr(scene(1), Image.open(site.stored / "001.png")) > first + 2


@pytest.mark.parametrize("seed", range(2))
async def test_every_picture_is_right_whatever_is_killed_or_lost(site, seed):
    rng, count, uses = random.Random(seed), 12, 0

    async def mishap(run):
        for _ in range(rng.randrange(60)):
            await asyncio.sleep(0.005)
        match rng.choice(["camera", "inbox", "state", "store", "one", "none"]):
            case "camera":
                run.task.cancel()
            case "inbox":
                await site.start_inbox()
            case "state":
                shutil.rmtree(site.state / "stillwire/references", ignore_errors=True)
            case "store":
                shutil.rmtree(site.inbox / ".stillwire/references", ignore_errors=True)
            case "one" if paths := stores(site.inbox) + stores(site.state):
                with suppress(OSError), open(rng.choice(paths), "r+b") as file:
                    file.seek(rng.randrange(100_000))
                    file.write(b"damage")

    for number in range(count):
        shoot(site.card, number)
        async with site.running(**FLAGS) as run:
            await mishap(run)
            await asyncio.wait([run.task], timeout=60)
        uses += sum(used(run))
    assert not (await site.put(**FLAGS)).missing and uses
    assert site.names == [f"{number:03}.png" for number in range(count)]
    for number, name in enumerate(site.names):
        image, clock = Image.open(site.stored / name), (4, 4, 48, 22)
        assert psnr(scene(number), image) > alone(scene(number)) - 0.3
        assert max(range(count), key=lambda each: psnr(scene(each).crop(clock), image.crop(clock))) == number


async def test_a_follower_gets_each_picture_once_and_outlasts_a_sender_that_forgets(tmp_path):
    shoot(served := tmp_path / "served", 0)
    sender, seen = await stillwire.Sender(served, port=0).__aenter__(), []
    try:
        async with asyncio.timeout(60), aclosing(stillwire.follow(f"127.0.0.1:{sender.port}/", **FLAGS)) as results:
            async for result in results:
                seen.append((result.name, result._rendered.references))
                if len(seen) == 5:
                    break
                if len(seen) == 3:
                    await sender.__aexit__()
                    sender = await stillwire.Sender(served, port=sender.port).__aenter__()
                asyncio.get_running_loop().call_later(0.3, shoot, served, len(seen))
    finally:
        await sender.__aexit__()
    assert seen == [(f"00{number}.png", references) for number, references in enumerate([0, 1, 2, 0, 1])]
    assert not (tmp_path / "cache").exists()


async def test_a_follower_that_predicts_otherwise_asks_again_for_published_frames(monkeypatch):
    async with stillwire.Sender(port=0) as sender, asyncio.timeout(60):
        sender.publish("live", scene(0))
        async with aclosing(stillwire.follow(f"127.0.0.1:{sender.port}/live", **FLAGS)) as results:
            await anext(results)
            sender.publish("live", scene(1))
            assert (await anext(results))._rendered.references == 1
            monkeypatch.setattr(predicted, "checksum", lambda planes: 0)
            sender.publish("live", scene(2))
            assert psnr(scene(2), (result := await anext(results)).image) >= alone(scene(2))
            assert result._rendered.references == 0


@pytest.mark.parametrize("mode", ["udp", "tcp"])
def test_a_mirror_predicts_within_a_run_and_between_runs(cli, spawn, free_port, tmp_path, mode):
    def mirror(*flags):
        status, out, _ = cli("get", f"{address}/", "-o", "out", "--size=3000", "--json", f"--mode={mode}", *flags)
        assert status == 0
        return [each["references"] for each in sorted(map(json.loads, out.splitlines()), key=lambda each: each["name"])]

    for number in range(3):
        shoot(served := tmp_path / "served", number)
    first = spawn("serve", served, "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    assert mirror() == [0, 1, 2]
    first.kill()
    first.wait()
    spawn("serve", served, "--listen", address).wait_for("serving")
    shoot(served, 3)
    assert mirror() == [3] and mirror() == []
    assert psnr(scene(3), Image.open("out/003.png")) > alone(scene(3)) + 2
    shoot(served, 4)
    assert mirror("--no-reference") == [0]
    shutil.rmtree(tmp_path / "cache/stillwire/served")
    shoot(served, 5)
    assert mirror() == [0]
    before = psnr(scene(3), Image.open("out/003.png"))
    assert len(mirror("--size=9000")) == 6 and psnr(scene(3), Image.open("out/003.png")) > before + 2
