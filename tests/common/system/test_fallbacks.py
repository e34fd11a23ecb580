"""The main paths, with all that Windows lacks taken away."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image
from samples import photo, same

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in is made from Linux")


@pytest.fixture
def windows(spawn, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent / "like_windows"), "BROWSER": "true"}
    return lambda *arguments: spawn(*arguments, env=environment, cwd=tmp_path)


def test_the_stand_in_takes_features_away():
    script = "import socket, stillwire.common.system.memory as m; print(m.sys.platform, hasattr(socket, 'TCP_INFO'))"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent / "like_windows")}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "win32 False\n"


def test_serve_ls_and_get(windows, folder, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    (folder / "sub").mkdir()
    photo().save(folder / "sub/what?.png")
    photo().save(tmp_path / "secret.png")
    (folder / "link.png").symlink_to(tmp_path / "secret.png")
    serving = windows("serve", folder, "--listen", address).wait_for("serving")
    assert windows("ls", address).stdout.read().split() == ["photo.png", "sub/what?.png"]
    for mode in ("udp", "tcp"):
        assert windows("get", f"{address}/sub/what?.png", "--lossless", "--mode", mode, "-o", f"{mode}/").wait() == 0
        assert same(Image.open(tmp_path / mode / "what_.png"), photo())
    assert windows("get", f"{address}/link.png").wait() == 1
    serving.send_signal(signal.SIGINT)
    assert serving.wait(30) == 0
    refused = windows("serve", folder, "--listen", f"127.0.0.1:{free_port()}", "--workers", "2")
    assert refused.wait() == 2 and "only on Linux" in refused.messages


def test_encode_and_decode_with_a_key(windows, folder, tmp_path):
    assert windows("keygen", "-o", "key").wait() == 0
    assert windows("encode", folder / "photo.png", "--lossless", "--key-file", "key", "-o", "a.swp").wait() == 0
    assert windows("decode", "a.swp", "--key-file", "key", "-o", "a.png").wait() == 0
    assert same(Image.open(tmp_path / "a.png"), photo())


def test_send_and_listen(windows, folder, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    listening = windows("listen", address, "-o", "in", "--count", "1").wait_for("listening")
    assert windows("send", folder, "--to", address, "--rate", "2Mbit", "--lossless").wait() == 0
    assert listening.wait(60) == 0
    assert same(Image.open(tmp_path / "in/photo.png"), photo())


def test_probe_echo_and_demo(windows, free_port):
    address = f"127.0.0.1:{free_port()}"
    windows("echo", "--listen", address).wait_for("echoing")
    result = json.load(windows("probe", address, "--count", "5", "--tcp", "--json").stdout)
    assert (result["received"], result["tcp"]["messages"], result["local_drops"]) == (5, 5, None)
    refused = windows("probe", address, "--tcp-in-udp")
    assert refused.wait() == 1 and "needs Linux" in refused.messages
    assert windows("demo", "--no-view", "--rtt", "20ms", "--rate", "2Mbit").wait() == 0
