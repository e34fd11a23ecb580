"""The command line, as a user meets it."""

import csv
import json
import os
import pty
import random
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from PIL import Image
from samples import above_flat, photo, png, same

from stillwire.cli import COMMANDS
from stillwire.common.pictures.planes import psnr


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert f"usage: stillwire {command}" in capsys.readouterr().out


def test_get_writes_the_format_of_the_extension_and_reports(cli, served):
    status, out, err = cli("get", f"{served}/photo.png", "-o", "a.webp", "--size", "8kB", "--json")
    result = json.loads(out)
    assert (status, err) == (0, "")
    assert (result["version"], result["path"], result["complete"], result["packets_lost"]) == (1, "a.webp", True, 0)
    assert result["packets_sent"] == result["packets_received"] > 6
    assert result["bytes_received"] > result["picture_bytes"] == pytest.approx(8000, rel=0.02)
    assert 0 < result["first_picture_s"] <= result["complete_s"]
    assert Image.open("a.webp").format == "WEBP"
    assert cli("ls", served) == (0, "photo.png\n", "")


def test_jp2_holds_the_received_stream_itself(cli, served):
    for name in ("a.png", "a.jp2", "a.j2k"):
        tune = ["--tune", "psnr"] * (name == "a.png")
        assert cli("get", f"{served}/photo.png", "-o", name, "--size", "5kB", "--no-restore", *tune)[0] == 0
    assert same(Image.open("a.jp2"), Image.open("a.png"))
    assert Path("a.jp2").read_bytes().endswith(Path("a.j2k").read_bytes())
    assert Path("a.j2k").stat().st_size == pytest.approx(5100, rel=0.03)


def test_colliding_names_do_not_overwrite_each_other(cli, served, folder):
    photo((8, 8)).save(folder / "photo.jpg")
    Path("photo.png").write_text("mine")
    status, out, err = cli("get", *(f"{served}/{name}" for name in ("photo.png", "gone.png", "photo.jpg")))
    assert (status, out.split()) == (1, ["photo-2.png", "photo-3.png"])
    assert "gone.png: no such picture" in err
    assert Path("photo.png").read_text() == "mine"
    assert Image.open("photo-3.png").size == (8, 8)


def test_lossless_is_not_claimed_for_what_is_not(cli, served, folder):
    photo((9, 9)).save(folder / "moving.png", save_all=True, append_images=[photo((9, 9)).rotate(90)])
    _, out, err = cli("get", f"{served}/moving.png", "--lossless", "--json")
    assert not json.loads(out)["lossless"] and "all but the first frame were dropped" in err
    assert json.loads(cli("get", f"{served}/photo.png", "--lossless", "--json")[1])["lossless"]
    assert not json.loads(cli("get", f"{served}/photo.png", "--lossless", "--json", "-o", "a.jpg")[1])["lossless"]


def test_bad_input_gets_one_line_and_the_right_status(cli, served, folder, free_port):
    (folder / "notes.txt").write_text("words")
    (folder / "bad\x1b[31m.png").write_bytes(png(1, 1, 8, 0, [])[:30])
    picture = f"{served}/photo.png"
    for arguments, expected, words in (
        (("get", f"{served}/missing.png"), 1, "no such picture 'missing.png'"),
        (("get", f"{served}/notes.txt"), 1, "'notes.txt' is not an image"),
        (("get", f"{served}/bad\x1b[31m.png"), 1, r"bad\x1b[31m.png"),
        (("get", f"127.0.0.1:{free_port()}/a.png"), 1, "no sender at"),
        (("get", picture, "-o", "nowhere/a.png"), 1, "cannot write nowhere/a.png"),
        (("get", picture, "-o", "a.xyz"), 2, "cannot tell a picture format"),
        (("get", picture, picture, "-o", "a.png"), 2, "give a folder"),
        (("get", picture, "--size", "10"), 2, "too small"),
        (("get", picture, "--bpp", "0.001"), 2, "too small a budget"),
        (("get", picture, "--loss", "20"), 2, "write 20% or 0.2"),
        (("get", picture, "--mode", "udp", "--alpha", "2"), 2, "for hybrid mode"),
        (("get", picture, "--key-file", folder / "notes.txt"), 2, "not a Stillwire key"),
        (("get", picture, "--channel", "none.json"), 1, "cannot read none.json"),
        (("get", picture, "--record", folder / "photo.png"), 1, "not a packet file"),
        (("get", served), 2, "name a picture"),
        (("serve", folder, "--listen", served), 1, "already in use"),
        (("serve", folder, "--listen", served, "--workers", "2"), 1, "already in use"),
        (("serve", "nowhere"), 1, "cannot serve nowhere"),
        (("send", folder, "--to", served), 2, "--rate"),
        (("send", "none.png", "--to", served, "--rate", "1Mbit"), 1, "cannot read none.png"),
        (("encode", folder / "photo.png", "-o", folder / "photo.png"), 2, "would overwrite"),
        (("decode", folder / "photo.png"), 1, "no intact Stillwire packets"),
        (("simulate", folder, "--sheet", folder / "photo.png"), 2, "also an input"),
        (("probe", "192.0.2.0/24"), 2, "range"),
        (("demo", folder / "notes.txt"), 1, "not an image"),
        (("frobnicate",), 2, "invalid choice"),
    ):
        status, out, err = cli(*arguments)
        assert (status, out, err.count("\n")) == (expected, "", 1), (arguments, err)
        assert words in err
    assert os.listdir() == []
    assert cli("ls", served)[1].splitlines() == [r"bad\x1b[31m.png", "photo.png"]


@pytest.fixture
def slow(folder, spawn, free_port, cli):
    """A cached picture that takes about 12 s to come."""
    address = f"127.0.0.1:{free_port()}"
    spawn("serve", folder, "--listen", address, "--rate", "50kbit").wait_for("serving")
    cli("get", f"{address}/photo.png", "--lossless", "--deadline", "1.5", "-o", "warm.png")
    return f"{address}/photo.png"


def test_a_deadline_saves_the_best_so_far(cli, slow):
    status, out, err = cli("get", slow, "--lossless", "--deadline", "3s", "-o", "a.png", "--json")
    assert (status, json.loads(out)["complete"], json.loads(out)["lossless"]) == (3, False, False)
    assert "partial: the deadline passed" in err
    assert above_flat(photo(), Image.open("a.png")) > 4


def test_ctrl_c_saves_the_best_so_far_and_a_terminal_shows_a_bar(slow):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "stillwire", "get", slow, "--lossless", "-o", "a.png"]
    with subprocess.Popen(command, stderr=terminal, stdout=subprocess.DEVNULL) as process:
        os.close(terminal)
        shown = b""
        while not re.search(rb" [3-6]\d%\|", shown):
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 3
    os.close(screen)
    assert above_flat(photo(), Image.open("a.png")) > 4


def test_a_failed_write_leaves_the_earlier_file_whole(cli, served, spawn):
    Path("a.png").write_text("earlier")

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    process = spawn("get", f"{served}/photo.png", "-o", "a.png", preexec_fn=small_disk)
    assert process.wait() == 1
    assert "cannot write a.png" in process.messages
    assert (os.listdir(), Path("a.png").read_text()) == (["a.png"], "earlier")


def test_keygen_never_overwrites(cli):
    assert cli("keygen", "-o", "key")[0] == 0
    key = Path("key").read_text()
    assert Path("key").stat().st_mode & 0o777 == 0o600
    assert cli("keygen", "-o", "key")[0] == 1
    assert Path("key").read_text() == key


def test_the_demo_prints_psnr_against_time_and_saves(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"):
        monkeypatch.delenv(name, raising=False)
    status, out, _ = cli("demo", "--rtt", "50ms", *["--no-view"] * (sys.platform == "darwin"))
    qualities = [float(line.split(" dB")[0].split()[-1]) for line in out.splitlines() if " dB" in line]
    assert status == 0
    assert len(qualities) >= 3 and qualities == sorted(qualities) and qualities[-1] > 38
    assert Image.open("stillwire-demo.png").size == (512, 512)


def test_follow_keeps_one_file_on_the_newest_picture(cli, served, folder, spawn):
    process = spawn("get", served, "--follow", "--json")
    assert json.loads(process.stdout.readline())["name"] == "photo.png"
    time.sleep(0.05)
    photo((9, 9)).save(folder / "next.png")
    assert json.loads(process.stdout.readline())["name"] == "next.png"
    process.terminate()
    assert process.wait() == 0
    assert (os.listdir(), Image.open("newest.png").size) == (["newest.png"], (9, 9))


def frames_of(path, length):
    data = Path(path).read_bytes()
    assert len(data) % length == 0
    return [data[at : at + length] for at in range(0, len(data), length)]


@pytest.mark.parametrize("keyed", [False, True])
def test_two_captures_merge_into_a_better_picture(cli, folder, keyed):
    cli("keygen", "-o", "key")
    key = ("--key-file", "key") * keyed
    assert (
        cli(
            "encode",
            folder / "photo.png",
            "-o",
            "all",
            "--packet-size",
            "128",
            "--fixed-length",
            "--packets",
            "120",
            "--loss",
            "35%",
            *key,
        )[0]
        == 0
    )
    frames, rng, qualities = frames_of("all", 128), random.Random(0), []
    assert len(frames) == 120
    for name in "ab":
        Path(name).write_bytes(b"".join(rng.sample(frames, 54)))
    for names in ("a", "b", "ab"):
        assert cli("decode", *names, "-o", "out.png", *key)[0] == (0 if names == "ab" else 3)
        qualities.append(psnr(photo(), Image.open("out.png")))
    assert qualities[2] > max(qualities[:2]) + 1
    if keyed:
        assert "give --key-file" in cli("decode", "all")[2]


def test_decode_regains_its_place_and_separates_pictures(cli, folder):
    photo((40, 30), "L").save(folder / "grey.png")
    for name in ("photo", "grey"):
        cli(
            "encode",
            folder / f"{name}.png",
            "-o",
            name,
            "--packet-size",
            "256",
            "--fixed-length",
            "--lossless",
            "--loss",
            "30%",
        )
    rng, frames = random.Random(0), frames_of("photo", 256) + frames_of("grey", 256)
    rng.shuffle(frames)
    damage = (lambda f: f[:100], lambda f: f[3:], lambda f: f[:2] + b"\x20" + f[3:], lambda f: rng.randbytes(77) + f)
    Path("mixed").write_bytes(b"".join(rng.choice(damage)(f) if rng.random() < 0.15 else f for f in frames))
    status, out, err = cli("decode", "mixed", "-o", "pictures/")
    assert (status, sorted(out.split())) == (0, ["pictures/grey.png", "pictures/photo.png"])
    assert "damaged packets" in err
    assert same(Image.open("pictures/photo.png"), photo())
    assert cli("decode", "mixed", "-o", "one.png")[1].split() == ["one.png", "one-2.png"]


def test_encode_pipes_into_decode(cli, folder, spawn):
    encoder = spawn("encode", folder / "photo.png", "--scheme", "orb:descriptions=4")
    assert spawn("decode", "-o", "a.png", stdin=encoder.stdout).wait() == 0
    assert above_flat(photo(), Image.open("a.png")) > 10


def test_get_records_what_decode_reads(cli, served):
    cli("get", f"{served}/photo.png", "-o", "a.png", "--record", "heard")
    assert cli("decode", "heard", "-o", "b.png")[0] == 0
    assert same(Image.open("a.png"), Image.open("b.png"))


def test_simulate(cli, folder):
    Path("trace.txt").write_text("0001" * 20)
    flags = ("--scheme", "layered,orb", "--packets", "16", "--packet-size", "400", "--trials", "8")
    losses = ("--loss", "0,30%", "--burst", "2", "--ber", "1e-4", "--trace", "trace.txt")
    status, out, _ = cli(
        "simulate", folder, *flags, *losses, "--json", "--csv", "a.csv", "--plot", "plot.png", "--sheet", "sheet.png"
    )
    rows = [json.loads(line) for line in out.splitlines()]
    layered, orb = rows[:4], rows[4:]
    assert (status, len(rows)) == (0, 8)
    assert [row["measured_loss"] for row in layered[:2]] == [row["measured_loss"] for row in orb[:2]]
    assert [row["measured_loss"] for row in layered] == pytest.approx([0, 0.3, 0.274, 0.25], abs=0.1)
    assert all(row["worst_psnr_db"] <= row["p5_psnr_db"] <= row["mean_psnr_db"] + 0.001 for row in orb)
    assert all(ours["mean_psnr_db"] > theirs["mean_psnr_db"] for ours, theirs in zip(layered, orb, strict=True))
    assert [float(row["mean_psnr_db"]) for row in csv.DictReader(Path("a.csv").read_text().splitlines())] == [
        row["mean_psnr_db"] for row in rows
    ]
    assert min(Image.open(name).width for name in ("plot.png", "sheet.png")) > 600
    assert "5th pct" in cli("simulate", folder, *flags, "--loss", "100%")[1]
