"""Deep colour, and the very file."""

import asyncio
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import above_flat, photo

import stillwire
from stillwire.common.protection.channel import Channel
from stillwire.simulation.relay import Relay

RAW = b"FUJIFILMCCD-RAW 0201" + bytes(range(256)) * 20


@pytest.fixture(autouse=True)
def instruments(folder):
    noise = np.random.default_rng(0).integers(0, 256, (192, 256, 3), np.uint16)
    tifffile.imwrite(folder / "deep.tif", (np.asarray(photo(), np.uint16) << 8) + noise, description="52N 4E")
    (folder / "shot.raf").write_bytes(RAW)


@pytest.mark.parametrize("options", [{}, {"mode": "tcp"}, {"mode": "hybrid"}, {"repair": False}])
async def test_deep_colour_arrives_exact(sender, folder, options):
    result = await stillwire.fetch(f"127.0.0.1:{sender.port}/deep.tif", lossless=True, **options)
    assert result.lossless and not result.notes and (result.array == tifffile.imread(folder / "deep.tif")).all()


async def test_an_original_shows_a_preview_first_and_needs_the_senders_leave(sender, folder):
    with pytest.raises(stillwire.UsageError, match="--allow-originals"):
        await stillwire.fetch(f"127.0.0.1:{sender.port}/deep.tif", original=True)
    async with stillwire.Sender(folder, port=0, allow_originals=True) as allowing:
        async with Relay(allowing.port, Channel(0.1), 0.02, bit_rate=2e6) as relay:
            shown = []
            result = await stillwire.fetch(f"127.0.0.1:{relay.port}/deep.tif", original=True, on_update=shown.append)
        assert result.lossless and result.original == (folder / "deep.tif").read_bytes()
        assert len(shown) > 1 and above_flat(photo(), shown[-2]) > 10
        assert result.stats.picture_bytes < len(result.original) / 16
        assert (await stillwire.fetch(f"127.0.0.1:{allowing.port}/shot.raf", original=True, mode="tcp")).original == RAW


async def test_a_cut_original_leaves_a_preview_and_continues(folder, spawn, tmp_path):
    async with (
        stillwire.Sender(folder, port=0, allow_originals=True) as sender,
        Relay(sender.port, Channel(0)) as relay,
    ):
        command = ("get", f"127.0.0.1:{relay.port}/deep.tif", "--original", "-o", tmp_path / "kept.dat", "--json")
        relay.drop = lambda datagram, upward: relay.bytes_in[False] > 100_000
        assert await spawn(*command, "--timeout=2").ended() == 3
        assert not (tmp_path / "kept.dat").exists() and Image.open(tmp_path / "kept.dat.preview.png").size == (256, 192)
        relay.drop, again = lambda datagram, upward: False, spawn(*command)
        assert await again.ended() == 0 and json.load(again.stdout)["bytes_reused"] > 50_000
    assert (tmp_path / "kept.dat").read_bytes() == (folder / "deep.tif").read_bytes()


def test_folders_of_originals_are_pushed_and_mirrored_once(cli, folder, spawn, free_port):
    address, contents = f"127.0.0.1:{free_port()}", {path.name: path.read_bytes() for path in folder.iterdir()}
    spawn("serve", "in", "--inbox", "in", "--allow-originals", "--listen", address).wait_for("serving")
    for run in range(2):
        assert cli("put", folder, "--to", address, "--name=a", "--original")[0] == 0
        status, out, _ = cli("get", f"{address}/a/", "--original", "-o", "out")
        assert (status, len(out.split())) == (0, 0 if run else 3)
    for copy in ("in/a", "out"):
        assert {name: Path(copy, name).read_bytes() for name in os.listdir(copy)} == contents


async def test_a_blocking_fetch_works_inside_a_running_loop(served):
    assert asyncio.get_running_loop() and stillwire.fetch_sync(f"{served}/photo.png").complete
    with pytest.raises(stillwire.NotFoundError):
        stillwire.fetch_sync(f"{served}/nothing.png")
