"""`cameras` and `request`, and cameras with keys of their own."""

import asyncio
import json
import time
import urllib.request
from pathlib import Path

import pytest
from PIL import Image
from samples import photo, same
from scenes import StreamBytes, scene, unrelated
from virtual_time import in_virtual_time

import stillwire
from stillwire.common.links.address import parse_address
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.camera_key import CameraKey
from stillwire.common.wire.key_file import create_key_file, read_key
from stillwire.pushing import new_upload
from stillwire.receiver.inbox.roster import Roster, open_index
from stillwire.receiver.storage.marks import read_mark
from stillwire.simulation.relay import Relay

FLAGS = {"size": 3000, "tune": "looks"}
GOLDEN = Path(__file__).parents[1] / "golden"


def cameras(cli, inbox):
    return {each["name"]: each for each in map(json.loads, cli("cameras", inbox, "--json")[1].splitlines())}


async def test_cameras_lists_what_each_said_of_itself(site, cli):
    site.shoot("a.png", 1)
    (site.card / "b.jpg").write_bytes(b"\xff\xd8\xff broken")
    await site.put(budget="50MB/month")
    told = cameras(cli, site.inbox)["cam"]
    assert (told["waiting"], told["failed"], told["late"], told["release"]) == (0, 1, False, stillwire.__version__)
    assert (told["budget_bytes"], told["budget_period"]) == (50_000_000, "month") and 2000 < told["bytes_used"] < 9000
    assert told["free_bytes"] > 0 and time.time() - 60 < told["last_picture"] <= told["last_heard"]
    heading, row = cli("cameras", site.inbox)[1].splitlines()
    assert heading.startswith("CAMERA") and row.startswith("cam ") and "of 50.0 MB a month" in row
    status, _, message = cli("cameras", site.card)
    assert status == 1 and "is no inbox" in message and not (site.card / ".stillwire").exists()


def test_cameras_are_metrics_too(cli, spawn, free_port, folder, tmp_path):
    to, at = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    spawn("serve", "--inbox", tmp_path / "in", "--listen", to, "--metrics", at).wait_for("serving")
    assert cli("put", folder, "--to", to, '--name=a"b')[0] == 0
    text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{at}/metrics").read().decode()
    assert 'stillwire_camera_pictures_waiting{camera="a\\"b"} 0.0' in text and 'release="1.2.0"' in text


@in_virtual_time
async def test_an_idle_camera_calls_hourly_hears_a_request_and_is_late_once_it_stops(tmp_path, folder, cli):
    async with stillwire.Sender(port=0, inbox=tmp_path / "in") as inbox, Relay(inbox.port, Channel(0)) as relay:
        upload = new_upload([folder], parse_address(f"127.0.0.1:{relay.port}"), True, name="c", watch=True, **FLAGS)
        task = asyncio.create_task(upload.run())
        await asyncio.sleep(60)
        before = relay.bytes_in.total()
        await asyncio.sleep(3 * 3600)
        assert 0 < relay.bytes_in.total() - before < 600
        assert cli("request", tmp_path / "in/c/photo.png", "--lossless")[0] == 0
        await asyncio.sleep(3600)
        assert same(Image.open(tmp_path / "in/c/photo.png"), Image.open(folder / "photo.png"))
        await cancel(task)
        await upload.conclude()
    (camera,) = Roster(open_index(tmp_path / "in")).cameras()
    assert not camera.is_late(time.time() + 3000) and camera.is_late(time.time() + 3 * 3600)


@pytest.mark.parametrize(("make", "count"), [(unrelated, 4), (scene, 3), (scene, 11)])
async def test_a_larger_size_pays_the_difference_in_a_run_with_nothing_new(site, cli, make, count):
    async with Relay(site.port, Channel(0)) as relay:
        port, site.port, saved, scores = site.port, relay.port, site.stored / "1.png", []
        for number in range(count):
            make(number).save(site.card / f"{number}.png")
            if make is scene or number == count - 1:  # the others go as one backlog, and leave no references
                await site.put(**FLAGS)
        for had, size in ((3000, 7000), (7000, 15_000)):
            scores.append(psnr(make(1), Image.open(saved)))
            assert cli("request", saved, f"--size={size}")[0] == 0
            site.port = port
            await site.start_inbox()
            site.port, sent = relay.port, StreamBytes(relay)
            assert not (await site.put(**FLAGS)).missing
            assert int(sent) < size - had + 500
            assert read_mark(saved).grade.coded_bytes > 0.9 * size and psnr(make(1), Image.open(saved)) > scores[-1] + 1
    assert len(site.names) == count
    assert [each["status"] for each in cameras(cli, site.inbox)["cam"]["requests"]] == ["done"] * 2


@pytest.mark.parametrize("packet_size", [160, 1200])
async def test_a_region_a_lossless_copy_and_the_original(site, cli, packet_size):
    scene(0).save(site.card / "a.jpg")
    flags, source = FLAGS | {"packet_size": packet_size, "max_side": 200}, Image.open(site.card / "a.jpg")
    await site.put(**flags)
    for wish in (["--region=10,20,100,80", "--lossless"], ["--lossless"]):
        assert cli("request", site.stored / "a.png", *wish)[0] == 0
    await site.put(site.shoot("other/b.png", 2), **flags)
    (region,) = site.stored.glob("a-*.png")
    assert same(Image.open(region), source.crop((10, 20, 110, 100))) and same(Image.open(site.stored / "a.png"), source)
    cli("request", site.stored / "a.png", "--original")
    await site.put(allow_originals=True, **flags)
    assert (site.stored / "a.jpg").read_bytes() == (site.card / "a.jpg").read_bytes()


@pytest.mark.parametrize(
    ("wish", "mishap", "flags", "cause"),
    [
        ("--original", None, {}, "--allow-originals"),
        ("--lossless", Path.unlink, {}, "no longer on the camera"),
        ("--lossless", lambda path: scene(5).save(path), {}, "has changed"),
        ("--region=900,900,10,10", None, {}, "outside"),
        ("--region=0,0,300,200", None, {"region": "0,0,100,100"}, "is a region"),
        ("--lossless", None, {"budget": "40kB/day"}, "whole budget"),
    ],
)
async def test_a_refusal_is_shown(site, cli, wish, mishap, flags, cause):
    scene(0).save(site.card / "a.png")
    site.shoot("b.png", 2)
    await site.put(**FLAGS, **flags)
    cli("request", site.stored / "a.png", wish)
    assert "request waiting: cam/a.png" in cli("cameras", site.inbox)[1]
    if mishap:
        mishap(site.card / "a.png")
    assert cause in "".join((await site.put(site.card / "b.png", **FLAGS, **flags)).messages)
    assert cause in cli("cameras", site.inbox)[1].partition("request refused: cam/a.png")[2]


async def test_a_camera_answers_only_for_what_it_offered_under_that_name(site, cli, tmp_path):
    scene(0).save(site.card / "a.png")
    await site.put(**FLAGS)
    await stillwire.put(site.shoot("secret.png", 3), f"127.0.0.1:{site.port}", name="cam")  # which records nothing
    cli("request", site.stored / "secret.png", "--lossless")
    await site.put(site.card / "a.png", **FLAGS)
    assert "no record" in cameras(cli, site.inbox)["cam"]["requests"][0]["cause"]
    for arguments, cause in (
        ([site.stored / "a.png"], "say what is wanted"),
        ([site.stored / "a.png", "--size=1kB"], "already"),
        ([site.stored / "none.png", "--lossless"], "no picture that a camera sent"),
        ([site.card / "a.png", "--lossless"], "not in an inbox"),
    ):
        status, _, message = cli("request", *arguments)
        assert status and cause in message


@pytest.fixture
async def keyed(site, cli, folder):
    cli("keygen", "-o", "base")
    for name in ("roof", "Tór 2"):
        assert cli("keygen", "--camera", name, "--key-file", "base", "-o", name)[0] == 0
    await site.stop_inbox()
    async with stillwire.Sender(folder, port=0, inbox=site.inbox, key_file="base", revoke=["Tór 2"]) as base:
        yield f"127.0.0.1:{base.port}"


async def test_a_cameras_key_pushes_under_its_name_beside_the_shared_key(keyed, site, folder):
    await stillwire.put(folder, keyed, key_file="roof")
    await stillwire.put(folder, keyed, key_file="base", name="any")
    assert sorted(path.parent.name for path in site.inbox.glob("*/photo.png")) == ["any", "roof"]
    assert (await stillwire.fetch(f"{keyed}/photo.png", key_file="base")).complete
    with pytest.raises(stillwire.TransferError, match="revoked"):
        await stillwire.put(folder, keyed, key_file="Tór 2")
    with pytest.raises(stillwire.UsageError, match="only as 'roof'"):
        await stillwire.put(folder, keyed, key_file="roof", name="any")
    own = read_key("roof")
    create_key_file(Path("edited"), CameraKey.of(own, own.tag, "gate"))
    with pytest.raises(stillwire.TransferError, match="cannot push under that name"):
        await stillwire.put(folder, keyed, key_file="edited")
    assert not (site.inbox / "gate").exists() and not (site.inbox / "Tór 2").exists()


async def test_a_cameras_key_fetches_lists_and_opens_nothing(keyed, cli, folder):
    with pytest.raises(stillwire.UsageError, match="can only push"):
        await stillwire.fetch(f"{keyed}/photo.png", key_file="roof")
    with pytest.raises(stillwire.TransferError, match="another key"):
        await stillwire.fetch(f"{keyed}/photo.png", key_file="roof", mode="tcp")
    assert "can only push" in (await asyncio.to_thread(cli, "ls", keyed, "--key-file=roof"))[2]
    Path("bare").write_text(Path("roof").read_text().splitlines()[1])
    with pytest.raises(stillwire.StillwireError, match="another key"):
        stillwire.decode(stillwire.encode(folder / "photo.png", key_file="base"), key_file="bare")
    for command in (["serve", folder], ["keygen", "--camera=x", "-o", "x"]):
        assert "can only push" in cli(*command, "--key-file=roof")[2]
    assert "plainer name" in cli("keygen", "--camera=.roof", "--key-file=base", "-o", "x")[2]


def test_the_golden_camera_key_is_derived_from_the_golden_key():
    stored, derived = read_key(GOLDEN / "camera-v1.key"), CameraKey.derived(read_key(GOLDEN / "v1.key"), "Tór 2")
    assert (stored, stored.tag, stored.name) == (derived, derived.tag, "Tór 2")


@in_virtual_time
async def test_a_first_put_over_a_clean_link_draws_no_repair(tmp_path):
    photo().save(path := tmp_path / "a.png")
    async with stillwire.Sender(port=0, inbox=tmp_path / "in") as inbox, Relay(inbox.port, Channel(0), 2.0) as relay:
        await stillwire.put(path, f"127.0.0.1:{relay.port}", size=8000)
    assert 8000 < relay.bytes_in[True] < 10_500
