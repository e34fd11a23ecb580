"""Who sent a picture, how many packets it takes, and where they go."""

import json
import os
import random
import socket
from contextlib import aclosing

import pytest
from PIL import Image
from samples import photo, same

import stillwire
from stillwire.common.framing import ax25
from stillwire.common.framing.framing import Framing
from stillwire.common.framing.kiss import KissScanner
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.j2k.rate_curve import rate_curve
from stillwire.common.links.address import Endpoint
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.erasure import capacity
from stillwire.common.protection.planner import Planner
from stillwire.sender.one_way import transmitter


def test_senders_are_kept_apart_and_a_better_sending_replaces_a_poorer(cli, folder, spawn, free_port):
    listening = spawn("listen", to := f"127.0.0.1:{free_port()}", "-o", "in", "--json", "--count=4", "--rate=9600")
    listening.wait_for("listening")
    for name, *flags in (("a", "--size=1kB"), ("b", "--size=1kB"), ("a", "--lossless"), ("a", "--packet-size=300")):
        assert cli("send", folder, "--to", to, "--rate=5Mbit", "--name", name, *flags)[0] == 0
    assert listening.wait(60) == 0 and {json.loads(line)["sender"] for line in listening.stdout} == {"127.0.0.1"}
    assert [os.listdir(f"in/{name}") for name in "ab"] == [["photo.png"]] * 2
    assert same(Image.open("in/a/photo.png"), photo())


@pytest.mark.parametrize("callsign", ["N0CALL", "K1A-15"])
def test_a_frame_tells_its_callsign(callsign):
    scanner, packet = KissScanner(), stillwire.encode(photo(), 4, 200)[0]
    assert list(scanner.feed(Framing("kiss", 0, callsign).wrap(packet))) == [packet]
    assert (scanner.callsign, scanner.framing_bytes) == (callsign, ax25.HEADER_BYTES)


@pytest.mark.parametrize("seed", range(4))
def test_a_size_takes_the_fewest_packets_and_a_larger_one_never_fewer(seed):
    rng = random.Random(seed)
    channel, datagram_bytes = Channel(rng.choice([0.05, 0.1, 0.3]), 2), rng.choice([128, 255, 255, 1200])
    planner = Planner(rate_curve(photo((640, 480))), channel, datagram_bytes, 110, slow_link=seed < 3)
    sizes = sorted(rng.randrange(4, 90) * datagram_bytes for _ in range(10))
    counts = [planner.for_size(size)[1] for size in sizes]
    assert counts == sorted(counts)
    assert all(capacity(planner.for_packets(fewer)) < sizes[0] for fewer in range(4, min(counts[0], 64)))


def test_bytes_that_look_like_a_frame_are_no_damage():
    """Only in a packet that is intact."""
    lookalike = b"S\1\0\x10\x57\x18" + bytes(14)
    frames = [Framing().wrap(packet) for packet in stillwire.encode(photo(), 6, name=lookalike.decode())]
    assert any(lookalike in frame for frame in frames)
    for data, damaged in ((b"".join(frames), 0), (b"".join(frames) + lookalike, 1)):
        list((reader := PacketReader(None)).feed(data))
        assert reader.damaged == damaged


async def test_send_takes_the_address_that_has_a_route_and_follows_the_name(monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as old, socket.socket(type=socket.SOCK_DGRAM) as new:
        for each in (old, new):
            each.bind(("127.0.0.1", 0))
            each.settimeout(30)
        places = [(socket.AF_INET6, ("fe80::1", 9, 0, 0)), (socket.AF_INET, old.getsockname())]  # it has no scope
        monkeypatch.setattr(transmitter, "resolve", lambda to: places)
        monkeypatch.setattr(transmitter, "_LOOK_UP_SECONDS", 0)
        async with aclosing(transmitter.Transmitter(Endpoint("base.test", 9), 1e6, None)) as sending:
            await sending.send([b"first"])
            places[1] = socket.AF_INET, new.getsockname()
            await sending.send([b"second"])
        assert (old.recv(99), new.recv(99)) == (b"first", b"second")
