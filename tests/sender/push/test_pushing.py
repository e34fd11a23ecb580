"""put and the inbox."""

import asyncio
import json
import select
import shutil
import socket
import time

import numpy as np
import pytest
from PIL import Image
from radio_channel import RadioChannel
from samples import photo, same

import stillwire
from stillwire.common.protection.channel import Channel
from stillwire.common.wire.messages import parse_message
from stillwire.common.wire.offer import Offer
from stillwire.common.wire.segments import Piece
from stillwire.receiver.storage.marks import read_mark
from stillwire.simulation.relay import Relay


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "inbox"


@pytest.fixture
def backlog(folder):
    (folder / "day2").mkdir()
    for number in range(5):
        photo((96 + number, 64)).save(folder / f"day2/{number}.png")
    return folder


def files_in(folder):
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file() and "/." not in str(path)
    )


def tap(relay):
    """The messages that the camera sends."""
    messages = []
    relay.drop = lambda datagram, upward: upward and messages.append(parse_message(datagram))
    return messages


async def test_a_backlog_gets_previews_first_through_loss_and_a_nat_that_moves(backlog, inbox, spawn):
    before = {path: path.read_bytes() for path in backlog.rglob("*.png")}
    async with (
        stillwire.Sender(port=0, inbox=inbox) as sender,
        Relay(sender.port, Channel(0.15), 0.04, bit_rate=2e6) as relay,
    ):
        pushing = spawn("put", backlog, "--to", f"127.0.0.1:{relay.port}", "--name=roof", "--lossless", "--json")
        while pushing.poll() is None:
            await asyncio.sleep(0.5)
            relay.rebind()
    assert (pushing.returncode, pushing.messages) == (0, "")
    assert [json.loads(line)["complete"] for line in pushing.stdout] == [False] * 6 + [True] * 6
    assert files_in(inbox) == [f"roof/{name}" for name in files_in(backlog)]
    assert all(same(Image.open(inbox / "roof" / name), Image.open(backlog / name)) for name in files_in(backlog))
    assert before == {path: path.read_bytes() for path in backlog.rglob("*.png")}
    assert not list((inbox / ".stillwire/parts").iterdir())


async def test_nothing_is_sent_twice_and_nothing_is_overwritten(folder, inbox):
    async with stillwire.Sender(inbox, port=0, inbox=inbox) as sender, Relay(sender.port, Channel(0)) as relay:
        to, path = f"127.0.0.1:{relay.port}", inbox / "a/photo.png"
        await stillwire.put(folder / "photo.png", to, name="a", size=4000)
        small, messages = read_mark(path).grade.coded_bytes, tap(relay)
        for size in (4000, 2000):
            await stillwire.put(folder / "photo.png", to, name="a", size=size)
        assert {type(message) for message in messages} == {Offer}
        await stillwire.put(folder / "photo.png", to, name="a", size=9000)
        assert read_mark(path).grade.coded_bytes > 2 * small
        best = path.read_bytes()
        await stillwire.put(np.asarray(photo().rotate(180)), to, name="a", filename="photo.png", lossless=True)
        await stillwire.put(folder, to, name="b")
        first, _, third = files_in(inbox)
        assert (path.read_bytes(), third) == (best, "b/photo.png")
        assert same((await stillwire.fetch(f"{to}/{first}", lossless=True)).image, photo().rotate(180))


async def test_a_watching_camera_outlasts_kills_of_both_sides(backlog, inbox, spawn, free_port):
    port = free_port()
    async with Relay(port, Channel(0), bit_rate=600e3) as relay:
        serve = ("serve", "--inbox", inbox, "--listen", f"127.0.0.1:{port}")
        put = ("put", backlog, "--watch", "--to", f"127.0.0.1:{relay.port}", "--name=a", "--lossless")
        messages, pushing, serving = tap(relay), spawn(*put), spawn(*serve)

        async def until(condition):
            async with asyncio.timeout(90):
                while not condition():
                    await asyncio.sleep(0.02)

        def payload():
            return sum(len(message.payload) for message in messages if isinstance(message, Piece))

        def complete():
            return sum(read_mark(inbox / name).grade.complete for name in files_in(inbox))

        await until(lambda: payload() > 30_000)
        serving.kill()
        serving = spawn(*serve)
        await until(lambda: payload() > 70_000)
        pushing.kill()
        pushing = spawn(*put)
        await until(lambda: complete() == 6)
        await asyncio.sleep(0.5)
        pushing.terminate()
        assert await pushing.ended() == 0
        assert payload() < 1.4 * sum(read_mark(inbox / name).grade.coded_bytes for name in files_in(inbox))
        shutil.rmtree(inbox / "a")
        messages.clear()
        photo((20, 20)).save(backlog / "meanwhile.png")
        spawn(*put, "--skip-existing")
        await until(lambda: files_in(inbox))
    assert {message.name for message in messages if isinstance(message, Offer)} == {"", "meanwhile.png"}


@pytest.mark.parametrize("command", ["put", "send"])
async def test_newest_first_and_skipping_what_is_there(backlog, inbox, spawn, free_port, command):
    address = f"127.0.0.1:{(port := free_port())}"
    spawn("serve", "--inbox", inbox, "--listen", address).wait_for("serving")
    async with Relay(port, Channel(0)) as relay:
        sent = tap(relay) if command == "put" else None
        flags = "--rate=1Mbit", "--newest-first", "--size=800"
        pushing = spawn(command, backlog, "--to", f"127.0.0.1:{relay.port}", *flags)
        assert await pushing.ended() == 0
    names = [line.partition(":")[0] for line in pushing.stdout]
    assert sorted(names) == files_in(backlog)
    if command == "put":  # the inbox saves several at once, and may confirm them in any order
        names = list(dict.fromkeys(each.name for each in sent if isinstance(each, Offer)))
    assert names[0] in ("day2/4.png", "day2/3.png") and "photo.png" in names[-3:]  # two are coded at once
    pushing = spawn(command, backlog, "--to", address, "--rate=1Mbit", "--watch", "--skip-existing")
    for number in range(200):
        photo((9, 9)).save(backlog / f"new{number}.png")
        if select.select([pushing.stdout], [], [], 0.3)[0]:
            break
    assert pushing.stdout.readline().startswith("new")


async def test_a_full_disk_is_a_refusal_that_is_retried(folder, inbox, monkeypatch, caplog):
    usage = shutil.disk_usage(folder)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000 if not caplog.text else 10**12))
    async with stillwire.Sender(port=0, inbox=inbox) as sender:
        await stillwire.put(folder, f"127.0.0.1:{sender.port}", name="a")
    assert "its disk is full; trying again" in caplog.text and files_in(inbox) == ["a/photo.png"]


async def test_what_cannot_be_written_is_never_called_stored(folder, inbox, tmp_path):
    inbox.mkdir()
    (inbox / "a").symlink_to(tmp_path / "served")
    async with stillwire.Sender(port=0, inbox=inbox) as sender:
        with pytest.raises(stillwire.TransferError, match="cannot store it"):
            await stillwire.put(photo(), f"127.0.0.1:{sender.port}", name="a", filename="b.png", timeout=0.5)
        await stillwire.put(photo(), f"127.0.0.1:{sender.port}", name="c", filename="../../.ssh/\x1b.jpg")
    assert (files_in(folder), files_in(inbox / "c")) == (["photo.png"], ["ssh/_.png"])


async def test_limits_refuse_one_picture_and_not_the_rest(backlog, inbox):
    for limit, cause in (
        ({"inbox_max_bytes": "20kB"}, "over the inbox's limit"),
        ({"max_pixels": 9000}, "9,000 pixels"),
    ):
        async with stillwire.Sender(port=0, inbox=inbox, **limit) as sender:
            with pytest.raises(stillwire.TransferError, match=cause):
                await stillwire.put(backlog, f"127.0.0.1:{sender.port}", name="a", lossless=True)
        assert len(files_in(inbox)) == 5


async def test_the_inbox_holds_a_camera_to_its_rate(folder, inbox):
    async with (
        stillwire.Sender(port=0, inbox=inbox, inbox_rate="200kbit") as sender,
        Relay(sender.port, Channel(0)) as relay,
    ):
        times = []
        relay.drop = lambda datagram, upward: upward and len(datagram) > 1000 and times.append(time.monotonic())
        await stillwire.put(folder, f"127.0.0.1:{relay.port}", size="30kB")
    assert 1200 * (len(times) - 4) / (times[-1] - times[0]) < 25_000


async def test_an_offer_draws_at_most_three_times_its_bytes(inbox):
    async with stillwire.Sender(port=0, inbox=inbox) as sender, Relay(sender.port, Channel(0)) as relay:
        offer = Offer(b"transfer", 1, 50_000, bytes(12), "a", "b", 1200).to_bytes()
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.sendto(offer, ("127.0.0.1", relay.port))
            await asyncio.sleep(1.5)
    assert 0 < relay.bytes_in[False] <= 3 * len(offer)


def test_mistakes_get_one_line(cli, folder, served, spawn, free_port, inbox):
    cli("keygen", "-o", "key")
    keyed = f"127.0.0.1:{free_port()}"
    spawn("serve", "--inbox", inbox, "--listen", keyed, "--key-file", "key").wait_for("serving")
    for arguments, status, cause in (
        (("put", folder, "--to", served), 1, "has no inbox"),
        (("put", folder, "--to", f"127.0.0.1:{free_port()}"), 1, "no inbox at"),
        (("put", folder, "--to", keyed), 1, "needs a key"),
        (("put", "missing.png", "--to", keyed, "--key-file", "key"), 1, "cannot read missing.png"),
        (("put", folder, "--to", keyed, "--name", "a/b"), 2, "camera's name"),
        (("put", folder, "--to", keyed, "--skip-existing"), 2, "needs --watch"),
        (("serve", "--inbox", inbox, "--listen", "0.0.0.0:0"), 2, "give --key-file"),
        (("serve", "--inbox", inbox, "--workers", "2"), 2, "one worker"),
    ):
        result, _, err = cli(*arguments)
        assert (result, cause in err, err.count("\n")) == (status, True, 1), err


def test_put_over_a_radio(cli, backlog, inbox, spawn, tmp_path):
    cli("keygen", "-o", "key")
    with RadioChannel(tmp_path, 90_000, 0.02, 0.03, echo=True) as channel:
        near, far = (f"kiss:{port.path}?baud=115200" for port in channel.ports)
        flags = ("--rate=88k", "--key-file=key")
        serving = spawn("serve", "--inbox", inbox, "--listen", far, *flags).wait_for("serving")
        assert cli("put", backlog / "day2/0.png", backlog / "photo.png", "--to", near, "--name=a", *flags)[0] == 0
        serving.kill()
    assert [read_mark(inbox / name).grade.complete for name in files_in(inbox)] == [1, 1]
