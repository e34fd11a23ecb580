"""send and listen."""

import asyncio
import itertools
import json
import os
import socket
import time
from pathlib import Path

from PIL import Image
from samples import photo, same

from stillwire.common.links.address import Endpoint
from stillwire.common.pictures import image_in
from stillwire.common.schemes.registry import code, render, shot_packets
from stillwire.common.spec import Spec
from stillwire.common.wire.packet import parse_packet, sort_packets
from stillwire.receiver.one_way import listener
from stillwire.receiver.storage.output_folder import OutputFolder
from stillwire.sender.one_way.shots import fresh_shots
from stillwire.sender.one_way.transmitter import Transmitter


def packets_of(image, name="cam.png"):
    spec = Spec(packets=20, packet_size=300, single_shot=True)
    return shot_packets(code(image_in.load(image, spec, name=name), spec), spec)


def keep(output, packets):
    (received,) = sort_packets(packets)
    return output.save(received.identity, render(received), False)[:2]


def test_senders_at_once_with_one_name_each_get_a_file(cli, spawn, free_port, tmp_path):
    address, originals = f"127.0.0.1:{free_port()}", [photo((64, 48)), photo((64, 48)).rotate(180)]
    cli("keygen", "-o", "key")
    listening = spawn("listen", address, "-o", "in", "--count", "2", "--record", "heard", "--key-file", "key").wait_for(
        "listening"
    )
    for number, original in enumerate(originals):
        (tmp_path / str(number)).mkdir()
        original.save(tmp_path / str(number) / "cam.png")
    cli("send", tmp_path / "0", "--to", address, "--rate", "5Mbit")  # with no key, so it is dropped
    flags = ("--to", address, "--rate", "200kbit", "--lossless", "--key-file", "key")
    assert [sending.wait() for sending in [spawn("send", tmp_path / name, *flags) for name in "01"]] == [0, 0]
    assert listening.wait(60) == 0
    assert "not encrypted" in listening.messages
    assert cli("decode", "heard", "-o", "again/")[0] == 0
    for folder in ("in", "again"):
        assert sorted(Image.open(path).tobytes() for path in Path(folder).iterdir()) == sorted(
            o.tobytes() for o in originals
        )


def test_repeat_sends_fresh_symbols_at_the_rate(folder, spawn):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(60)
        spawn(
            "send",
            folder,
            "--to",
            f"127.0.0.1:{udp.getsockname()[1]}",
            "--rate",
            "1Mbit",
            "--repeat",
            "--lossless",
            "--packet-size",
            "500",
        )
        packets = [udp.recv(2000) for _ in range(700)]
    assert len({parse_packet(packet).number for packet in packets}) == 700
    assert same(render(sort_packets(packets[300::2])[0]).image, photo())


def test_watch_sends_each_new_file_once_it_is_whole(cli, folder, spawn, free_port):
    address = f"127.0.0.1:{free_port()}"
    listening = spawn("listen", address, "-o", "in", "--count", "2", "--json").wait_for("listening")
    sending = spawn("send", folder, "--watch", "--to", address, "--rate", "5Mbit", "--lossless")
    assert sending.stdout.readline().startswith("photo.png: ")
    photo((30, 30)).save("whole.bmp")
    data = Path("whole.bmp").read_bytes()
    with open(folder / "new.bmp", "wb", buffering=0) as file:
        file.write(data[:500])
        time.sleep(0.8)
        file.write(data[500:])
    assert listening.wait(60) == 0
    done = [event["name"] for event in map(json.loads, listening.stdout) if event["complete"]]
    assert done == ["photo.png", "new.bmp"]
    assert same(Image.open("in/new.png"), photo((30, 30)))
    sending.terminate()
    assert (sending.wait(), sending.stdout.read().count("\n"), sending.messages) == (0, 1, "")


def test_a_picture_improves_in_place_and_never_gets_worse_after_a_restart(tmp_path):
    packets, path = packets_of(photo()), tmp_path / "cam.png"
    assert keep(OutputFolder(tmp_path), packets[:6]) == (path, True)
    assert keep(OutputFolder(tmp_path), packets) == (path, True)
    best = path.read_bytes()
    assert keep(OutputFolder(tmp_path), packets[:10]) == (path, False)
    assert ([*tmp_path.glob("*.*")], path.read_bytes()) == ([tmp_path / "cam.png"], best)


def test_a_different_picture_is_never_overwritten(tmp_path):
    (tmp_path / "cam.png").write_text("mine")
    first, second = packets_of(photo()), packets_of(photo().rotate(180), "../../cam.jpg")
    paths = [keep(OutputFolder(tmp_path), packets)[0] for packets in (first[:6], second, first)]
    assert paths[0] == paths[2] != paths[1]
    assert {path.parent for path in paths} == {tmp_path}
    assert (len([*tmp_path.glob("*.*")]), (tmp_path / "cam.png").read_text()) == (3, "mine")


def test_memory_is_bounded_and_strays_do_not_push_out_a_real_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "MAX_PICTURES", 16)
    ear, real = listener.Listener(OutputFolder(tmp_path), None, False), packets_of(photo())
    for packet in real[:5]:
        ear.receive(packet, 0)
    for number in range(60):
        ear.receive(packets_of(Image.new("L", (4, 4), number))[0], 0)
    assert len(ear.pictures) == 16
    assert parse_packet(real[0]).identity in ear.pictures
    monkeypatch.setattr(listener, "MAX_BYTES", 1500)
    ear.receive(real[5], 0)
    assert sum(incoming.received.size for incoming in ear.pictures.values()) <= 1500


async def test_send_catches_up_in_bursts_of_at_most_sixteen(monkeypatch):
    sent_at_pauses = [0]

    async def pause(seconds):
        sent_at_pauses.append(transmitter.sent)

    monkeypatch.setattr(asyncio, "sleep", pause)
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        transmitter = Transmitter(Endpoint(*sink.getsockname()), 1e12, None)
        await transmitter.send([b"packet"] * 50)
    await transmitter.aclose()
    assert sent_at_pauses == [0, 16, 32, 48]


def test_passes_add_up_across_restarts_of_both_ends(folder, spawn, free_port, tmp_path, cache):
    complete = []
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(60)
        for _ in range(3):
            port = free_port()
            listening = spawn("listen", f"127.0.0.1:{port}", "-o", tmp_path / "in", "--json").wait_for("listening")
            with socket.socket(type=socket.SOCK_DGRAM) as tap:
                tap.bind(("127.0.0.1", 0))
                flags = ("--rate=1Mbit", "--repeat", "--packets=100", "--packet-size=300")
                sending = spawn("send", folder, "--to", f"127.0.0.1:{tap.getsockname()[1]}", *flags)
                for _ in range(38):
                    udp.sendto(tap.recv(2000), ("127.0.0.1", port))
                sending.kill()
            events = [json.loads(listening.stdout.readline())]
            time.sleep(0.2)
            listening.terminate()
            complete.append([*events, *map(json.loads, listening.stdout)][-1]["complete"])
    assert complete == [False, False, True]
    assert (os.listdir(tmp_path / "in"), os.listdir(cache / "heard")) == (["photo.png"], [])


def test_repeating_draws_on_a_pool_of_fixed_size():
    spec = Spec(packets=100, packet_size=300, single_shot=True)
    shots = list(itertools.islice(fresh_shots(code(image_in.load(photo(), spec), spec)), 300))
    assert len({number for shot in shots[:64] for number in shot}) == 6400 > max(map(max, shots))


def test_a_listener_keeps_subfolders(folder, spawn, free_port, tmp_path):
    (folder / "day 1").mkdir()
    photo((20, 20)).save(folder / "day 1/photo.png")
    address = f"127.0.0.1:{free_port()}"
    listening = spawn("listen", address, "-o", tmp_path / "in", "--count=2").wait_for("listening")
    assert spawn("send", folder, "--to", address, "--rate=2Mbit").wait() == listening.wait(60) == 0
    assert [Image.open(tmp_path / "in" / name).width for name in ("photo.png", "day 1/photo.png")] == [256, 20]
