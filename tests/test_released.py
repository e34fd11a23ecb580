"""Each release's client, sender, camera, inbox and listener with today's other side."""

import io
import json
import os
import socket
import subprocess
import sys
import tarfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from radio_channel import RadioChannel
from samples import moving, photo, png, same, write_clip

from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.messages import Code, parse_message, ping
from stillwire.simulation.relay import Relay

PARTS = ("common", "sender", "receiver", "echo_probe")
RELEASES = {"1.0": "0456b03", "1.1": "d45cd12"}
BOTH_WAYS = pytest.mark.parametrize("old", ["sender", "receiver"])
SINCE_1_1 = pytest.mark.parametrize("release", ["1.1"])


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def unpack(tmp_path_factory):
    """Gives an environment in which `stillwire` is that release."""

    @cache
    def environment_for(release):
        command = ["git", "archive", RELEASES[release], "app", *PARTS]
        archive = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True)
        if archive.returncode and not os.environ.get("CI"):
            pytest.skip("needs the git history")
        root = tmp_path_factory.mktemp("released")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(root, filter="data")
        (root / "app").rename(root / "stillwire")
        for part in PARTS:
            (root / part).rename(root / "stillwire" / part)
        environment = os.environ | {"PYTHONPATH": str(root)}
        assert (
            subprocess.check_output([sys.executable, "-m", "stillwire", "--version"], env=environment)
            == b"stillwire 1.0.0\n"
        )
        return {"PYTHONPATH": str(root)}

    return environment_for


@pytest.fixture
def start(spawn, unpack, release, old, tmp_path):
    released = unpack(release)
    return lambda side, *arguments: spawn(*arguments, env=os.environ | (released if side == old else {}), cwd=tmp_path)


@BOTH_WAYS
@pytest.mark.parametrize(("release", "keyed"), [("1.0", False), ("1.0", True), ("1.1", True)])
async def test_get_and_ls(start, folder, free_port, tmp_path, keyed):
    create_key_file(tmp_path / "key")
    key, port = ("--key-file", "key") * keyed, free_port()
    start("sender", "serve", folder, "--listen", f"127.0.0.1:{port}", *key).wait_for("serving")
    async with Relay(port, Channel(0.2), 0.03, bit_rate=5e6) as relay:
        lossy, direct = f"127.0.0.1:{relay.port}", f"127.0.0.1:{port}"
        for address, flags in (
            (lossy, ["--lossless"]),
            (lossy, ["--lossless"]),  # now cached, and remembered
            (lossy, ["--scheme=orb", "--bpp=3"]),
            (direct, ["--no-repair", "--bpp=3"]),
            (direct, ["--lossless", "--mode=hybrid"]),
            (direct, ["--lossless", "--mode=tcp"]),
        ):
            assert await start("receiver", "get", f"{address}/photo.png", "-o", "a.png", *flags, *key).ended() == 0
            assert psnr(photo(), Image.open(tmp_path / "a.png")) > (99 if "--lossless" in flags else 30)
        listing = start("receiver", "ls", lossy, *key)
        assert (await listing.ended(), listing.stdout.read()) == (0, "photo.png\n")


@BOTH_WAYS
@pytest.mark.parametrize("release", ["1.0"])
def test_newer_tags_do_not_mislead_it(start, served, folder, tmp_path, old):
    """Only today's client gets the low bits."""
    deep = (np.arange(40 * 40 * 3).reshape(40, 40, 3) * 331).astype(">u2")
    (folder / "deep.png").write_bytes(png(40, 40, 16, 2, [row.tobytes() for row in deep]))
    (heights := photo(mode="L").convert("F")).save(folder / "heights.tif")
    for mode in ("udp", "hybrid", "tcp"):
        getting = start("receiver", "get", f"{served}/deep.png", "--lossless", "--json", "-o", "a.png", "--mode", mode)
        assert getting.wait() == 0 and json.loads(getting.stdout.read())["lossless"] == (old != "receiver")
        assert (np.asarray(Image.open(tmp_path / "a.png")) == deep >> 8).all()
        assert start("receiver", "get", f"{served}/heights.tif", "-o", "a.png", "--mode", mode).wait() == 0
        assert np.corrcoef(np.ravel(Image.open(tmp_path / "a.png")), np.ravel(heights))[0, 1] > 0.99


@BOTH_WAYS
def test_follow(start, folder, free_port):
    address = f"127.0.0.1:{free_port()}"
    start("sender", "serve", folder, "--listen", address).wait_for("serving")
    following = start("receiver", "get", address, "--follow", "--json")
    assert json.loads(following.stdout.readline())["name"] == "photo.png"
    photo((9, 9)).save(folder / "next.png")
    assert json.loads(following.stdout.readline())["name"] == "next.png"


@BOTH_WAYS
def test_send_and_listen(start, folder, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    listening = start("receiver", "listen", address, "-o", "in", "--count", "1").wait_for("listening")
    assert start("sender", "send", folder, "--to", address, "--rate", "2Mbit", "--lossless").wait() == 0
    assert listening.wait(60) == 0
    assert same(Image.open(tmp_path / "in/photo.png"), photo())


@BOTH_WAYS
def test_a_fetch_falls_back_to_plain_coding(start, folder, free_port, tmp_path):
    start("sender", "serve", folder, "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    getting = start("receiver", "get", f"{address}/photo.png", "-o", "a.png", "--json")
    assert json.load(getting.stdout).get("tune", "psnr") == "psnr"
    assert psnr(photo(), Image.open(tmp_path / "a.png")) > 25


@SINCE_1_1
@pytest.mark.parametrize("old", ["receiver"])
def test_a_push_falls_back_to_plain_coding(start, folder, free_port, tmp_path):
    photo((200, 100)).save(folder / "other.png")
    start("receiver", "serve", "--inbox=in", "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    assert start("sender", "put", folder, "--to", address, "--name=a").wait() == 0
    assert all(psnr(Image.open(path), Image.open(tmp_path / "in/a" / path.name)) > 25 for path in folder.iterdir())


@pytest.mark.parametrize("old", ["receiver"])
def test_a_listener_passes_over_a_weighted_picture(start, folder, free_port, tmp_path):
    listening = start("receiver", "listen", address := f"127.0.0.1:{free_port()}", "-o", "in", "--count", "1")
    listening.wait_for("listening")
    for tune in ("looks", "psnr"):
        photo().save(path := folder / f"{tune}.png")
        assert start("sender", "send", path, "--to", address, "--rate=2Mbit", "--tune", tune).wait() == 0
    assert listening.wait(60) == 0 and os.listdir(tmp_path / "in") == ["psnr.png"]


@pytest.mark.parametrize("old", ["decoder"])
def test_it_decodes_todays_recordings(start, served, tmp_path):
    assert start("receiver", "get", f"{served}/photo.png", "--lossless", "--record", "heard").wait() == 0
    assert start("decoder", "decode", "heard", "-o", "a.png").wait() == 0
    assert same(Image.open(tmp_path / "a.png"), photo())


@BOTH_WAYS
@SINCE_1_1
async def test_put_and_the_inbox(start, folder, free_port, tmp_path):
    photo((60, 40)).save(folder / "small.png")
    start("receiver", "serve", "--inbox=in", "--listen", f"127.0.0.1:{(port := free_port())}").wait_for("serving")
    async with Relay(port, Channel(0.1), 0.03, bit_rate=5e6) as relay:
        assert (
            await start("sender", "put", folder, "--to", f"127.0.0.1:{relay.port}", "--name=a", "--lossless").ended()
            == 0
        )
    assert all(same(Image.open(tmp_path / "in/a" / path.name), Image.open(path)) for path in folder.iterdir())


@BOTH_WAYS
@SINCE_1_1
def test_a_radio_one_to_one(start, folder, tmp_path):
    create_key_file(tmp_path / "key")
    photo((48, 32)).save(path := folder / "photo.png")
    flags = "--rate=56k", "--key-file=key", "--callsign=N0CALL"
    with RadioChannel(tmp_path, 60_000, 0.05, 0.05) as channel:
        near, far = (f"kiss:{port.path}?baud=115200" for port in channel.ports)
        base = start("receiver", "serve", folder, "--inbox=in", "--listen", far, *flags).wait_for("serving")
        assert start("sender", "put", path, "--to", near, "--name=a", "--lossless", *flags).wait() == 0
        assert start("sender", "get", f"{near}/photo.png", "-o", "got.png", "--lossless", *flags).wait() == 0
        base.kill()
    assert all(same(Image.open(tmp_path / name), Image.open(path)) for name in ("in/a/photo.png", "got.png"))


@SINCE_1_1
@pytest.mark.parametrize("old", ["then"])
def test_a_watching_camera_and_its_inbox_are_upgraded(start, folder, free_port, tmp_path):
    """One picture was skipped, one delivered, one delivered and moved out, and one came in between."""
    address = f"127.0.0.1:{free_port()}"
    serve = "serve", "--inbox=in", "--listen", address, "--drain-timeout=0.1"
    put = "put", folder, "--to", address, "--name=a", "--watch", "--skip-existing"
    running = [start("then", *serve).wait_for("serving"), start("then", *put)]
    while not list((tmp_path / "state").rglob("*.sent")):
        assert running[1].poll() is None
        time.sleep(0.02)
    for name in ("kept.png", "moved.png"):
        photo((40, len(name))).save(folder / name)
        assert running[1].stdout.readline() == f"{name}: stored\n"
    for process in reversed(running):
        process.terminate()
        process.wait()
    (tmp_path / "in/a/moved.png").unlink()
    photo((50, 50)).save(folder / "between.png")
    start("now", *serve).wait_for("serving")
    camera = start("now", *put)
    while (line := camera.stdout.readline()) != "between.png: stored\n":
        assert line.startswith("between.png")
    camera.wait_for("photo.png is left out").terminate()
    camera.wait()  # it may still have been asking about the others
    assert sorted(os.listdir(tmp_path / "in/a")) == ["between.png", "kept.png"]
    rest = start("now", *put[:-2])
    assert rest.wait() == 0 and "3 pictures were up to date" in rest.messages
    assert sorted(os.listdir(tmp_path / "in/a")) == ["between.png", "kept.png", "photo.png"]


@BOTH_WAYS
@SINCE_1_1
def test_a_mirror(start, folder, free_port):
    start("sender", "serve", folder, "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    for is_new in (True, False):
        getting = start("receiver", "get", f"{address}/", "-o", "out")
        assert getting.wait() == 0 and ("1 of 1 pictures were up to date" in getting.messages) != is_new


@BOTH_WAYS
@SINCE_1_1
def test_video(start, folder, free_port):
    write_clip(folder / "a.y4m", moving(10))
    start("sender", "serve", folder, "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    watching = start("receiver", "get", f"{address}/a.y4m", "--follow", "--video", "--json")
    while (report := json.loads(watching.stdout.readline()))["frames"] < 5:
        pass
    assert (report["width"], report["height"]) == (176, 144)


@pytest.mark.parametrize("old", ["sender"])
def test_it_answers_a_ping(start, folder, free_port):
    start("sender", "serve", folder, "--listen", f"127.0.0.1:{(port := free_port())}").wait_for("serving")
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(60)
        udp.sendto(ping(b"transfer").to_bytes(), ("127.0.0.1", port))
        assert parse_message(udp.recv(2000))[:3] == (b"transfer", 1, Code.TOKEN)


@SINCE_1_1
@pytest.mark.parametrize("old", ["receiver"])
def test_it_shares_a_cache_with_todays_get(start, served):
    command = ("get", f"{served}/photo.png", "--json", "--no-restore", "-o", "a.png")
    sides = (("receiver", "--size=2kB"), ("today", "--size=4kB", "--tune=psnr"), ("receiver", "--size=8kB"))
    reused = [json.load(start(side, *command, *flags).stdout)["bytes_reused"] for side, *flags in sides]
    assert reused == pytest.approx([0, 2000, 4000], abs=100)
