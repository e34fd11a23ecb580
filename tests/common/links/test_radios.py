"""serial: and kiss: links, and ports used as files."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path

import pytest
from PIL import Image
from radio_channel import Port, RadioChannel
from samples import above_flat, photo, same

import stillwire
from stillwire.common.framing import ax25
from stillwire.common.framing.framing import Framing
from stillwire.common.framing.kiss import kiss_frame
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.links.address import Endpoint, parse_target
from stillwire.common.links.radio_address import Radio


@pytest.fixture
def port(tmp_path):
    made = Port(tmp_path / "port")
    yield made
    if made.path.is_symlink():
        made.unplug()


def eventually(condition):
    give_up = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.02)


def is_raw(port):
    return not termios.tcgetattr(port.slave)[3] & termios.ECHO


@pytest.mark.parametrize(
    ("text", "address", "name"),
    [
        ("serial:/dev/ttyUSB0?baud=57600/a/b.png", Radio("serial", "/dev/ttyUSB0", 57600), "a/b.png"),
        ("serial:/dev/ttyUSB0/a/b.png?baud=1200", Radio("serial", "/dev/ttyUSB0", 1200), "a/b.png"),
        ("kiss:/dev/serial/by-id/usb-x/why?.png", Radio("kiss", "/dev/serial/by-id/usb-x", 9600), "why?.png"),
        ("serial:COM3/a.png", Radio("serial", "COM3", 9600), "a.png"),
        ("kiss:127.0.0.1:8001/a.png", Radio("kiss", "127.0.0.1:8001"), "a.png"),
        ("kiss:[::1]:8001", Radio("kiss", "[::1]:8001"), ""),
        ("kiss:7420/a.png", Endpoint("kiss", 7420), "a.png"),
    ],
)
def test_addresses(text, address, name):
    assert parse_target(text) == (address, name)


def test_a_link_that_cannot_be_used_gets_a_line_that_says_what_to_do(cli, folder, port, spawn, free_port):
    spawn("listen", f"serial:{port.path}", "-o", "in").wait_for("listening")
    for arguments, status, advice in (
        (("ls", "serial:/dev/ttyNONE"), 1, "plug the modem in"),
        (("decode", "/dev/ttyNONE"), 1, "plug the modem in"),
        (("encode", folder, "-o", "/dev/ttyNONE"), 1, "plug the modem in"),
        (("ls", f"serial:{port.path}"), 1, "another program is using it"),
        (("listen", f"serial:{folder}/photo.png"), 1, "not a serial port"),
        (("ls", f"kiss:127.0.0.1:{free_port()}"), 1, "start the TNC"),
        (("ls", "serial:/dev/ttyS0?speed=9600"), 2, "the only option is baud"),
        (("ls", "serial:/dev/ttyS0", "--callsign", "N0CALL"), 2, "needs a kiss: link"),
        (("ls", "kiss:/dev/ttyS0", "--callsign", "TOOLONGCALL"), 2, "not a callsign"),
        (("ls", "kiss:/dev/ttyS0", "--mode", "tcp"), 2, "carries no TCP"),
        (("get", "serial:/dev/ttyS0/a.png", "--packet-size", "51", "--no-repair"), 2, "with a way back"),
        (("ls", "127.0.0.1", "--parity", "8"), 2, "--parity is for serial: and kiss: links"),
    ):
        result, _, err = cli(*arguments)
        assert (result, advice in err, err.count("\n")) == (status, True, 1), err


@pytest.mark.parametrize("redirected", [False, True])
def test_encode_writes_to_a_port_unchanged_and_restores_it(folder, port, redirected):
    before, command = termios.tcgetattr(port.slave), [sys.executable, "-m", "stillwire", "encode", folder]
    with subprocess.Popen(
        command + ["-o", port.path] * (not redirected), stdout=port.slave if redirected else None
    ) as run:
        heard = b""
        while run.poll() is None:
            heard += port.read()
    assert (run.returncode, heard + port.read()) == (0, subprocess.check_output(command))
    assert termios.tcgetattr(port.slave) == before


def test_encode_still_spares_the_users_own_terminal(folder, port):
    done = subprocess.run([sys.executable, "-m", "stillwire", "encode", folder], stdout=port.slave, stderr=port.slave)
    assert done.returncode == 2 and b"packets are binary" in port.read()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, "unplugged"])
def test_a_live_decoder_saves_as_it_goes_and_at_any_ending(port, spawn, tmp_path, ending):
    frames = [Framing().wrap(packet) for packet in stillwire.encode(photo(), 40, 256, name="cam.png")]
    before, decoding = termios.tcgetattr(port.slave), spawn("decode", port.path, "-o", tmp_path / "a.png")
    eventually(lambda: is_raw(port))
    port.write(b"".join(frames[:10]))
    assert decoding.stdout.readline() == f"{tmp_path}/a.png\n"
    early = above_flat(photo(), Image.open(tmp_path / "a.png"))
    port.write(b"".join(frames[10:24]))
    assert port.read(0.3) == b""
    port.unplug() if ending == "unplugged" else decoding.send_signal(ending)
    assert decoding.wait(60) == 3 and "partial: 24 of" in decoding.messages
    assert above_flat(photo(), Image.open(tmp_path / "a.png")) > early + 1
    assert ending == "unplugged" or termios.tcgetattr(port.slave) == before


def test_a_live_decoder_saves_what_it_has_no_room_to_keep(cli, monkeypatch):
    monkeypatch.setattr("stillwire.receiver.one_way.listener.MAX_PICTURES", 3)
    shots = [stillwire.encode(photo((40 + n, 40)), 12, 128, name=f"{n}.png")[:6] for n in range(40)]
    os.mkfifo("pipe")
    Path("all").write_bytes(b"".join(Framing().wrap(packet) for shot in shots for packet in shot))
    with subprocess.Popen(["cp", "all", "pipe"]):
        status, out, _ = cli("decode", "pipe", "-o", "out/", "--no-restore", "--json")
    assert (status, sorted(json.loads(line)["name"] for line in out.splitlines())) == (
        3,
        sorted(f"{n}.png" for n in range(40)),
    )


@pytest.mark.parametrize(
    ("kind", "flags", "bit_errors"),
    [
        ("serial", (), 0),
        ("kiss", ("--callsign=N0CALL", "--key-file=key"), 0),
        ("serial", ("--parity=32", "--key-file=key"), 0.002),
    ],
)
def test_get_and_ls_take_turns_on_a_channel_that_echoes(cli, folder, spawn, tmp_path, kind, flags, bit_errors):
    cli("keygen", "-o", "key")
    photo((64, 48)).save(folder / "photo.png")
    with RadioChannel(tmp_path, 60_000, 0.05, 0.1, bit_errors, echo=True) as channel:
        near, far = (f"{kind}:{port.path}?baud=115200" for port in channel.ports)
        serving = spawn("serve", folder, "--listen", far, "--rate=56k", *flags).wait_for("serving")
        assert cli("get", f"{near}/photo.png", "--lossless", "--rate=56k", *flags)[:2] == (0, "photo.png\n")
        assert cli("ls", near, "--rate=56k", *flags)[:2] == (0, "photo.png\n")
        serving.kill()
    assert same(Image.open("photo.png"), photo((64, 48)))
    assert sum(side == 0 for side, *_ in channel.frames) < len(channel.frames) / 3


async def test_a_tnc_over_tcp_carries_ax25_and_other_stations_are_ignored(folder):
    stations, frames = [], []

    async def station(reader, writer):
        stations.append(writer)
        while data := await reader.read(4096):
            frames.extend(filter(None, data.split(b"\xc0")))
            for each in stations:
                each.write(data + kiss_frame(ax25.ui_frame("N1ABC", b"Weather")) + b"\xc0\x06\x01\xc0")

    async with await asyncio.start_server(station, "127.0.0.1", 0) as tnc:
        link, radio = f"kiss:127.0.0.1:{tnc.sockets[0].getsockname()[1]}", {"rate": "500k", "callsign": "n0call"}
        async with stillwire.Sender(folder, link, **radio):
            result = await stillwire.fetch(f"{link}/photo.png", **radio)
        for each in stations:
            each.close()
    assert result.complete and result.stats.junk_datagrams == 0
    assert all(ax25.payload_of(frame[1:]) for frame in frames)


def test_send_keeps_to_the_air_rate_and_the_duty_cycle(cli, folder, tmp_path):
    with RadioChannel(tmp_path, 1e9) as channel:
        link = f"serial:{channel.ports[0].path}?baud=115200"
        assert cli("send", folder, "--to", link, "--rate=40k", "--duty-cycle=50%", "--packets=12")[0] == 0
    assert channel.frames[-1][1] - channel.frames[0][1] > 0.8 * 11 * 8 * 250 / 20_000
    assert sum(len(frame[3]) for frame in channel.frames) <= 12 * 255


def test_an_unplugged_port_is_waited_for_at_both_ends(folder, port, spawn, tmp_path):
    link = f"serial:{port.path}?baud=115200"
    sending = spawn("send", folder, "--watch", "--to", link, "--rate=90k", "--packets=8")
    eventually(lambda: is_raw(port))
    assert sending.stdout.readline() == "photo.png: 8 packets\n"
    port.unplug()
    sending.wait_for("has gone")
    photo((50, 50)).save(folder / "next.png")
    time.sleep(1)
    port.plug()
    assert sending.stdout.readline() == "next.png: 8 packets\n"
    heard = port.read()
    assert {packet.number for packet in PacketReader(None).feed(heard)} == {*range(8)} and len(heard) <= 8 * 255
    sending.terminate()
    assert sending.wait() == 0 and not is_raw(port)

    listening = spawn("listen", link, "-o", tmp_path / "in", "--count=1").wait_for("listening")
    port.unplug()
    listening.wait_for("has gone")
    port.plug()
    listening.wait_for("is back")
    port.write(heard)
    assert listening.wait(60) == 0 and Image.open(tmp_path / "in/next.png").size == (50, 50)
