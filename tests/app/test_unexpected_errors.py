"""A fault that one picture brings out is named, and the next picture goes."""

import asyncio
import json
import os
import threading
from contextlib import aclosing

import pytest
from samples import photo

import stillwire
from stillwire.sender.video import frame_sources

# Any picture 13 pixels wide breaks that function, in every process.
FAULT = """
import importlib.abc, importlib.util, sys

class Breaking(importlib.abc.MetaPathFinder):
    def find_spec(self, name, path, target=None):
        if name == {module!r}:
            sys.meta_path.remove(self)
            spec = importlib.util.find_spec(name)
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (execute(module), break_it(module))
            return spec

def break_it(module):
    real = getattr(module, {function!r})
    setattr(module, {function!r}, lambda *given: 1 / 0 if {width} == 13 else real(*given))

sys.meta_path.insert(0, Breaking())
"""
STAGES = {
    "coding": ("stillwire.common.j2k.codec", "compress", "given[1].width"),
    "decoding": ("stillwire.common.j2k.codec", "decompress", "given[1].width"),
    "saving": ("stillwire.common.pictures.image_out", "file_bytes", "given[0].image.width"),
}
NAMED = "an unexpected error (ZeroDivisionError: division by zero)"


@pytest.fixture
def faulty(spawn, tmp_path):
    def start(stage, *arguments):
        (hooks := tmp_path / stage).mkdir()
        (hooks / "sitecustomize.py").write_text(
            FAULT.format_map(dict(zip(("module", "function", "width"), STAGES[stage], strict=True)))
        )
        return spawn(*arguments, env=os.environ | {"PYTHONPATH": str(hooks)}, cwd=tmp_path)

    return start


@pytest.fixture
def bad(folder):
    (folder / "photo.png").unlink()
    photo((13, 13)).save(folder / "bad.png")
    return lambda: photo((20, 20)).save(folder / "good.png")


@pytest.mark.parametrize("command", ["send", "put"])
async def test_in_coding_to_push(faulty, folder, bad, tmp_path, command):
    async with stillwire.Sender(port=0, inbox=tmp_path / "in") as sender:
        pushing = faulty("coding", command, folder, "--watch", "--to", f"127.0.0.1:{sender.port}", "--rate=1Mbit")
        await asyncio.to_thread(pushing.wait_for, f"bad.png: {NAMED}")
        bad()
        assert (await asyncio.to_thread(pushing.stdout.readline)).startswith("good.png: ")


async def test_in_coding_to_serve(faulty, folder, bad, free_port):
    serving = faulty("coding", "serve", folder, "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    with pytest.raises(stillwire.ImageError, match="failed to code"):
        await stillwire.fetch(f"{address}/bad.png")
    bad()
    assert f"'bad.png' failed: {NAMED}" in serving.messages and (await stillwire.fetch(f"{address}/good.png")).complete


@pytest.mark.parametrize("stage", ["decoding", "saving"])
async def test_in_an_inbox(faulty, folder, bad, free_port, tmp_path, stage):
    faulty(stage, "serve", "--inbox=in", "--listen", address := f"127.0.0.1:{free_port()}").wait_for("serving")
    bad()
    with pytest.raises(stillwire.TransferError, match="ZeroDivisionError"):
        await stillwire.put(folder, address, name="a")
    assert os.listdir(tmp_path / "in/a") == ["good.png"]


@pytest.mark.parametrize("stage", ["decoding", "saving"])
def test_in_a_listener(faulty, folder, bad, free_port, cli, tmp_path, stage):
    listening = faulty(stage, "listen", address := f"127.0.0.1:{free_port()}", "--count=1").wait_for("listening")
    cli("send", folder / "bad.png", "--to", address, "--rate=1Mbit")
    listening.wait_for(NAMED)
    bad()
    cli("send", folder / "good.png", "--to", address, "--rate=1Mbit")
    assert listening.wait(60) == 0 and (tmp_path / "good.png").exists()


@pytest.mark.parametrize("stage", ["decoding", "saving"])
async def test_in_a_follower(faulty, sender, bad, stage):
    following = faulty(stage, "get", f"127.0.0.1:{sender.port}/", "--follow", "--json")
    await asyncio.to_thread(following.wait_for, NAMED)
    bad()
    while not (report := json.loads(await asyncio.to_thread(following.stdout.readline)))["complete"]:
        pass
    assert report["name"] == "good.png" and following.messages.count(NAMED) == 1


async def test_in_a_frame_of_video(sender, monkeypatch):
    real = frame_sources.as_frame
    monkeypatch.setattr(
        frame_sources, "as_frame", lambda picture: failed.set() or 1 / 0 if picture.image.width == 13 else real(picture)
    )
    failed = threading.Event()
    sender.publish("cam", photo((13, 13)))
    async with aclosing(stillwire.follow(f"127.0.0.1:{sender.port}/cam", video=True)) as frames:
        first = asyncio.ensure_future(anext(frames))
        assert await asyncio.to_thread(failed.wait, 60)
        sender.publish("cam", photo((32, 32)))
        assert (await first).image.width == 32
