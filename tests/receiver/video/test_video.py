"""Live video, end to end."""

import asyncio
import json
import multiprocessing
import sys
from contextlib import aclosing, asynccontextmanager
from itertools import pairwise

import av
import pytest
from samples import moving, write_clip

import stillwire
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.system.runtime import cancel
from stillwire.common.video.vp9 import Vp9Decoder, Vp9Encoder
from stillwire.common.wire.key_file import create_key_file
from stillwire.simulation.relay import Relay

FRAMES = moving(20)


@asynccontextmanager
async def filming(take):
    async def film():
        for number in range(10_000):
            take(number, FRAMES[number % len(FRAMES)])
            await asyncio.sleep(0.1)

    task = asyncio.create_task(film())
    try:
        async with asyncio.timeout(90):
            yield
    finally:
        await cancel(task)


def video(port, name, **options):
    return aclosing(stillwire.follow(f"127.0.0.1:{port}/{name}", video=True, **options))


async def watch(frames, count, least_db=25):
    """Each must be like one of the camera's, which a frame without its reference is not."""
    results = [await anext(frames) for _ in range(count)]
    assert all(max(psnr(frame, result.image) for frame in FRAMES) > least_db for result in results)
    return results


def recorded(path):
    with av.open(str(path)) as file:
        return [frame.to_image() for frame in file.decode(video=0)]


async def test_published_frames_come_undamaged_through_loss_and_an_outage(sender):
    async with (
        filming(lambda number, frame: sender.publish("cam", frame)),
        Relay(sender.port, Channel(0.25, 2), 0.05) as relay,
        video(relay.port, "cam") as frames,
    ):
        results = await watch(frames, 15)
        relay.drop = lambda datagram, upward: True
        await asyncio.sleep(3)
        relay.drop = lambda datagram, upward: False
        results += await watch(frames, 15)
    times = [result.taken_at for result in results]
    assert times == sorted(set(times)) and max(b - a for a, b in pairwise(times)) > 2
    assert results[-1].stats.packets_lost > 0


async def test_a_folder_with_a_key_and_a_restarted_sender(folder, free_port, tmp_path):
    (folder / "photo.png").unlink()
    port = free_port()
    create_key_file(key := tmp_path / "key")
    async with (
        filming(lambda number, frame: frame.save(folder / f"{number}.png")),
        video(port, "", key_file=key) as frames,
    ):
        for _ in range(2):
            async with stillwire.Sender(folder, port=port, key_file=key):
                await watch(frames, 10)


async def test_the_thesis_scheme_over_get(sender, folder):
    write_clip(folder / "a.y4m", FRAMES)
    async with asyncio.timeout(90), video(sender.port, "a.y4m", scheme="orb-dct") as frames:
        assert (await watch(frames, 25, least_db=22))[-1].complete  # the clip has looped by then


async def test_video_clients_count_against_the_limits(folder):
    write_clip(folder / "a.y4m", FRAMES)
    async with (
        asyncio.timeout(90),
        stillwire.Sender(folder, port=0, max_videos=1) as sender,
        video(sender.port, "a.y4m") as first,
        video(sender.port, "a.y4m") as second,
    ):
        await watch(first, 1)
        waiting = asyncio.ensure_future(watch(second, 1))
        await watch(first, 15)
        assert not waiting.done()
        await first.aclose()
        await waiting


@pytest.mark.parametrize("suffix", ["webm", "mkv"])
async def test_a_recording_outlasts_a_kill_and_replaces_nothing(sender, folder, spawn, tmp_path, suffix):
    write_clip(folder / "a.y4m", FRAMES)
    (taken := tmp_path / f"a.{suffix}").write_text("mine")
    process = spawn("get", f"127.0.0.1:{sender.port}/a.y4m", "--follow", "--video", "--json", "-o", taken)
    while (report := json.loads(await asyncio.to_thread(process.stdout.readline)))["frames"] < 15:
        pass
    process.kill()
    images = recorded(report["path"])
    assert len(images) >= report["frames"] - 2 and taken.read_text() == "mine"
    assert all(max(psnr(frame, image) for frame in FRAMES) > 25 for image in images)


def test_a_clip_goes_one_way(folder, spawn, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    listening = spawn("listen", address, "-o", tmp_path / "in").wait_for("listening")
    clip = write_clip(folder / "a.y4m", FRAMES)
    assert spawn("send", clip, "--scheme", "orb-dct", "--rate", "400kbit", "--to", address).wait() == 0
    listening.terminate()
    assert listening.wait() == 0
    (path,) = (tmp_path / "in").iterdir()
    assert len(images := recorded(path)) > 3 and max(psnr(frame, images[-1]) for frame in FRAMES[10:]) > 22


def test_simulate_takes_a_clip(cli, folder):
    clip = write_clip(folder / "a.y4m", FRAMES[:6])
    status, out, _ = cli("simulate", clip, "--loss", "0,40%", "--trials=3", "--scheme=orb-dct", "--json")
    clean, lossy = map(json.loads, out.splitlines())
    assert status == 0 and clean["mean_psnr_db"] > lossy["mean_psnr_db"] + 1


def test_what_cannot_work_is_named(cli, served, folder, monkeypatch):
    write_clip(folder / "a.y4m", FRAMES[:2])
    (folder / "cut.webm").write_bytes(b"\x1a\x45\xdf\xa3" + bytes(100))
    (folder / "notes.txt").write_text("Battery at 12 volts, and all is well.")
    for arguments, words in (
        (["a.y4m"], "is a video: watch it with --follow --video"),
        (["a.y4m", "--follow"], "is a video: watch it with --follow --video"),
        (["notes.txt", "--follow", "--video"], "'notes.txt' is not a video file"),
        (["a.y4m", "--follow", "--video", "-o", "a.mp4"], "recorded as .webm or .mkv"),
        (["cut.webm", "--follow", "--video"], "cannot read 'cut.webm' as video"),
        (["a.y4m", "--follow", "--video", "--lossless"], "with loss"),
        (["a.y4m", "--follow", "--video", "--mode", "tcp"], "UDP only"),
    ):
        status, _, err = cli("get", f"{served}/{arguments[0]}", *arguments[1:])
        assert status and words in err
    monkeypatch.setitem(sys.modules, "av", None)
    status, _, err = cli("get", f"{served}/a.y4m", "--follow", "--video")
    assert status == 2 and err.count("\n") == 1 and "stillwire[video]" in err


def test_following_ends_at_its_deadline(cli, served, free_port):
    assert cli("get", served, "--follow", "--deadline=3")[:2] == (0, "newest.png\n")
    status, _, err = cli("get", f"127.0.0.1:{free_port()}", "--follow", "--deadline=0.3")
    assert status == 1 and "no picture came" in err


async def test_a_file_that_cannot_be_served_is_named_at_the_start(tmp_path, caplog):
    (tmp_path / "a.wmv").write_bytes(bytes(range(256)))
    async with stillwire.Sender(tmp_path / "a.wmv", port=0):
        assert "a.wmv is not a video file" in caplog.text


def round_trip():
    (frame,) = Vp9Encoder().encode(FRAMES[0].resize((704, 576)), 20_000)
    assert Vp9Decoder().decode(frame.data).size == (704, 576)


def test_coding_goes_on_in_a_forked_child():
    round_trip()
    (child := multiprocessing.get_context("fork").Process(target=round_trip)).start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
