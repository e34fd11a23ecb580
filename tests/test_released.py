"""Release 1.0's client, sender and listener, each with today's other side."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import photo, png, same

from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.wire.key_file import create_key_file
from stillwire.simulation.relay import Relay

RELEASE = "0456b03"
BOTH_WAYS = pytest.mark.parametrize("old", ["sender", "receiver"])


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """An environment in which `stillwire` is the release."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=Path(__file__).parent.parent, capture_output=True)
    if archive.returncode and not os.environ.get("CI"):
        pytest.skip("needs the git history")
    root = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(root / "source", filter="data")
    (root / "source/app").rename(root / "stillwire")
    for part in ("common", "sender", "receiver", "echo_probe"):
        (root / "source" / part).rename(root / "stillwire" / part)
    environment = {"PYTHONPATH": str(root)}
    script = "import stillwire.common.wire as wire; print(wire.VERSION)"
    assert subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment) == b"1\n"
    return environment


@pytest.fixture
def start(spawn, released, old, tmp_path):
    return lambda side, *arguments: spawn(*arguments, env=os.environ | (released if side == old else {}), cwd=tmp_path)


@BOTH_WAYS
@pytest.mark.parametrize("keyed", [False, True])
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


@pytest.mark.parametrize("old", ["decoder"])
def test_it_decodes_todays_recordings(start, served, tmp_path):
    assert start("receiver", "get", f"{served}/photo.png", "--lossless", "--record", "heard").wait() == 0
    assert start("decoder", "decode", "heard", "-o", "a.png").wait() == 0
    assert same(Image.open(tmp_path / "a.png"), photo())
