"""What `get` keeps between runs: routes, and parts of pictures."""

import asyncio
import json
import os
import socket
import time
from contextlib import aclosing
from pathlib import Path

import pytest
from PIL import Image
from samples import photo, same

import stillwire
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.wire.messages import Request, parse_message
from stillwire.receiver.storage import part_file, part_store
from stillwire.simulation.relay import Relay


@pytest.fixture
def get(cli, served):
    def run(*flags):
        status, out, err = cli("get", f"{served}/photo.png", "-o", "a.png", "--json", "--no-restore", *flags)
        assert status in (0, 3), err
        return json.loads(out)

    return run


@pytest.fixture
def cut_short(get):
    get("--lossless", "--max-side=250", "--fresh")  # so that the sender's coder is running
    first = get("--lossless", "--rate=100kbit", "--deadline=2")
    assert not first["complete"] and first["bytes_received"] > 5000
    return first


def parts(cache):
    return sorted((cache / "parts").iterdir(), key=os.path.getmtime)


@pytest.mark.parametrize("mode", ["udp", "tcp"])
def test_a_fetch_that_was_cut_goes_on(get, cut_short, mode):
    second = get("--lossless", "--mode", mode, "--packet-size=700")
    assert second["lossless"] and same(Image.open("a.png"), photo())
    assert second["bytes_reused"] >= cut_short["picture_bytes"]
    assert second["bytes_reused"] + second["bytes_received"] < 1.05 * second["picture_bytes"]
    third = get("--lossless", "--mode", mode)
    assert third["lossless"] and third["bytes_received"] == 0
    assert get("--lossless", "--fresh")["bytes_reused"] == 0


def test_a_killed_fetch_goes_on(get, served, spawn, cache):
    process = spawn("get", f"{served}/photo.png", "--lossless", "--rate=100kbit")
    while not any(path.stat().st_size > 10_000 for path in cache.glob("parts/*")):
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    process.wait()
    result = get("--lossless")
    assert result["bytes_reused"] > 9000 and same(Image.open("a.png"), photo())


def test_a_changed_picture_starts_again(get, cut_short, folder):
    photo().rotate(180).save(folder / "photo.png")
    assert get("--lossless")["bytes_reused"] == 0
    assert same(Image.open("a.png"), photo().rotate(180))


@pytest.mark.parametrize("mode", ["udp", "tcp"])
def test_a_larger_size_costs_only_the_difference(get, mode):
    have = 0
    for flag in ("--size=1500", "--size=5kB", "--bpp=1.5", "--size=20kB"):
        result = get(flag, "--mode", mode, "--loss=0")
        assert result["complete"] and result["bytes_reused"] == have
        have = result["bytes_reused"] + result["bytes_received"]
        assert have == pytest.approx(result["picture_bytes"], abs=40)
    in_steps = psnr(photo(), Image.open("a.png"))
    get("--size=20kB", "--fresh")
    assert in_steps > psnr(photo(), Image.open("a.png")) - 0.2


def test_a_smaller_part_of_another_picture_is_not_built_on(get, folder):
    get("--size=3kB")
    photo().rotate(180).save(folder / "photo.png")
    assert get("--size=12kB")["bytes_reused"] == 0
    assert psnr(photo().rotate(180), Image.open("a.png")) > 35


def test_a_recording_of_a_resumed_fetch_holds_the_whole_picture(get, cut_short, cli):
    get("--lossless", "--record", "heard")
    assert cli("decode", "heard", "-o", "b.png")[0] == 0
    assert same(Image.open("b.png"), photo())


def with_wrong_bytes_and_right_checksums(data):
    part, _ = part_file.parse_part(data)
    part.stream.data[3000] ^= 1
    return part_file.description(part) + b"".join(part_file.records(part.stream, 0, part.stream.known[0][1]))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-100],
        lambda data: data[:3000] + bytes([data[3000] ^ 1]) + data[3001:],
        lambda data: data.replace(b"part-1", b"part-9"),
        lambda data: b"",
        with_wrong_bytes_and_right_checksums,
    ],
    ids=["cut", "flipped", "later version", "empty", "forged"],
)
def test_damage_is_harmless_and_is_mended(get, cache, damage):
    get("--lossless")
    for path in parts(cache):
        path.write_bytes(damage(path.read_bytes()))
    for path in (cache / "routes").iterdir():
        path.write_bytes(path.read_bytes().replace(b'"rtt": ', b'"rtt": -'))
    assert get("--lossless")["lossless"] and same(Image.open("a.png"), photo())
    assert get("--lossless")["bytes_received"] == 0


def test_a_cache_that_cannot_be_written_is_harmless(get, cache):
    cache.parent.write_text("a file where the folder should be")
    assert [get("--lossless")["bytes_reused"] for _ in range(2)] == [0, 0]
    assert same(Image.open("a.png"), photo())


def test_the_store_is_private_and_bounded(get, cache, monkeypatch):
    monkeypatch.setattr(part_store, "MOST_BYTES", 30_000)
    for side in range(200, 208):
        get("--size=9kB", "--max-side", side)
    assert 15_000 < sum(path.stat().st_size for path in parts(cache)) <= 30_000
    assert {path.stat().st_mode & 0o077 for path in (cache, *cache.rglob("*"))} == {0}
    assert get("--size=9kB", "--max-side=207")["bytes_received"] == 0


async def test_a_return_visit_shows_its_token_at_once_and_the_library_writes_nothing(sender, spawn, cache, tmp_path):
    requests = []

    def tokens_at_first():
        first = {request.transfer: request.token for request in reversed(requests) if isinstance(request, Request)}
        return [bool(token) for token in reversed(first.values())]

    async with Relay(sender.port, Channel(0)) as relay:
        relay.drop = lambda datagram, upward: requests.append(parse_message(datagram))
        target = f"127.0.0.1:{relay.port}/photo.png"
        for fresh in (False, False, True):
            await stillwire.fetch(target, fresh=fresh, restore=False)
        assert not cache.exists()
        for flags in ((), (), ("--fresh",)):
            assert await spawn("get", target, "-o", tmp_path / "a.png", *flags).ended() == 0
    assert tokens_at_first() == [False, True, False] * 2


async def test_a_follower_finishes_its_picture_across_silences(sender):
    async with Relay(sender.port, Channel(0), 0.02, bit_rate=800e3) as relay, asyncio.timeout(60):
        started = time.monotonic()
        relay.drop = lambda datagram, upward: (time.monotonic() - started) % 1.2 > 0.4
        frames = stillwire.follow(f"127.0.0.1:{relay.port}/", lossless=True, timeout=0.3)
        async with aclosing(frames):
            assert same((await anext(frames)).image, photo())


async def test_a_follower_looks_the_name_up_again_after_silence(folder, free_port, monkeypatch):
    port, host, real = free_port(), ["127.0.0.2"], socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda name, *a, **k: real(host[0] if name == "camera" else name, *a, **k)
    )
    async with aclosing(stillwire.follow(f"camera:{port}/", timeout=0.5, restore=False)) as frames, asyncio.timeout(60):
        async with stillwire.Sender(folder, host[0], port):
            assert (await anext(frames)).name == "photo.png"
        host[0] = "127.0.0.3"
        Path(folder / "photo.png").unlink()
        photo((9, 9)).save(folder / "moved.png")
        async with stillwire.Sender(folder, host[0], port):
            assert (await anext(frames)).name == "moved.png"
