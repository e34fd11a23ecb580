"""Between this Python and one for another processor, named by OTHER_PYTHON. `make test-aarch64` runs these."""

import json
import os
import platform
import re
import subprocess
import sys

import pytest
from PIL import Image
from samples import photo, same

from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.simulation.relay import Relay

OTHER = os.environ.get("OTHER_PYTHON")
pytestmark = pytest.mark.other_machine
BOTH_WAYS = pytest.mark.parametrize(("sending", "receiving"), [(sys.executable, OTHER), (OTHER, sys.executable)])


def test_it_is_another_processor():
    other = subprocess.check_output([OTHER, "-c", "import platform; print(platform.machine())"], text=True)
    assert other.strip() not in ("", platform.machine())


@BOTH_WAYS
async def test_fetches_through_loss(spawn, folder, free_port, tmp_path, sending, receiving):
    spawn("serve", folder, "--listen", f"127.0.0.1:{(port := free_port())}", python=sending).wait_for("serving")
    async with Relay(port, Channel(0.2), 0.02) as relay:
        for name, flags in (("exact", ["--lossless"]), ("lossy", ["--bpp=3"]), ("orb", ["--scheme=orb", "--bpp=4"])):
            flags += ["--packet-size=300", "--timeout=60", "--json", "-o", tmp_path / f"{name}.png"]
            fetching = spawn("get", f"127.0.0.1:{relay.port}/photo.png", *flags, python=receiving)
            assert await fetching.ended() == 0
            assert json.load(fetching.stdout)["packets_lost"] > 0
            assert psnr(photo(), Image.open(tmp_path / f"{name}.png")) > 32
    assert same(Image.open(tmp_path / "exact.png"), photo())


@BOTH_WAYS
def test_raptorq_repair_packets_open_on_the_other(spawn, folder, tmp_path, sending, receiving):
    packets = tmp_path / "a.swp"
    flags = ("--lossless", "--loss=40%", "--packet-size=256", "--fixed-length")
    made = spawn("encode", folder / "photo.png", *flags, "-o", packets, python=sending).stdout.read()
    packets.write_bytes(packets.read_bytes()[256 * (int(re.search(r"(\d+) packets", made)[1]) // 3) :])
    decoded = json.load(spawn("decode", packets, "-o", tmp_path / "a.png", "--json", python=receiving).stdout)
    assert decoded["packets_needed"] > 64 and decoded["lossless"]
    assert same(Image.open(tmp_path / "a.png"), photo())
