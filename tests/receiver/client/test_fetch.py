"""The API over real sockets."""

import asyncio
import os
import socket
import unicodedata
from contextlib import aclosing, asynccontextmanager, suppress

import numpy as np
import pytest
from PIL import Image
from samples import above_flat, photo, same
from virtual_time import in_virtual_time

import stillwire
from stillwire.common.links.address import Endpoint
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.spec import SCHEME_OPTIONS
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.messages import Notice, Problem, echo_of
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.options import Options
from stillwire.simulation.relay import Relay


def fetch(server, name="photo.png", **options):
    return stillwire.fetch(f"127.0.0.1:{server.port}/{name}", **{"restore": False, "timeout": 30} | options)


async def listing(server, folder="", **options):
    async with Client(Endpoint("127.0.0.1", server.port), Options.from_keywords(**options)) as client:
        return [entry.name for entry in await client.list(folder)]


@asynccontextmanager
async def tcp_relay(port, target_port, limit=None):
    """On the UDP relay's port. It stalls for good after `limit` bytes of the answer."""
    seen, writers = bytearray(), []

    async def copy(reader, writer, most):
        carried = b""
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                seen.extend(data)
                writer.write((carried + data)[len(carried) : most])
                carried += data

    async def carry(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target_port)
        writers.extend((writer, far_writer))
        await asyncio.gather(copy(reader, far_writer, None), copy(far_reader, writer, limit))

    server = await asyncio.start_server(carry, "127.0.0.1", port)
    try:
        yield seen
    finally:
        server.close()
        for writer in writers:
            writer.close()


async def test_the_main_job(sender):
    shown = []
    async with Relay(sender.port, Channel(0.2), 0.05, bit_rate=400e3) as relay:
        result = await fetch(relay, bpp=3, packet_size=600, on_update=shown.append, restore=True)
    qualities = [psnr(photo(), picture) for picture in shown]
    assert result.complete and not result.lossless
    assert len(shown) >= 3 and np.diff(qualities).min() > -0.01
    assert same(shown[-1], result.image)
    stats = result.stats
    assert stats.packets_sent == stats.packets_received + stats.packets_lost > stats.packets_received
    assert 0 < stats.first_picture_s < stats.last_packet_s <= stats.complete_s
    assert stats.picture_bytes == pytest.approx(3 * 256 * 192 / 8, rel=0.02)


@pytest.mark.parametrize("loss", [0.2, 0.5])
@in_virtual_time
async def test_loss_reordering_duplicates_and_damage_give_the_same_picture(folder, loss):
    async with (
        stillwire.Sender(folder, port=0) as sender,
        Relay(sender.port, Channel(loss, 2), 0.01, jitter=0.01, duplicates=0.1) as relay,
    ):
        right = await fetch(sender, packet_size=300)
        results = await asyncio.gather(*(fetch(relay, packet_size=300, timeout=120) for _ in range(8)))
    assert all(result.complete and same(result.image, right.image) for result in results)


async def test_every_scheme_in_every_mode(sender):
    for scheme in SCHEME_OPTIONS:
        async with Relay(sender.port, Channel(0.3)) as relay:
            repaired = await fetch(relay, scheme=scheme, packet_size=400)
        assert same(repaired.image, (await fetch(sender, scheme=scheme, packet_size=400)).image)
        for mode in ("udp", "hybrid", "tcp"):
            result = await fetch(sender, scheme=scheme, mode=mode)
            assert result.complete and result.stats.mode == mode
            assert above_flat(photo(), result.image) > 12


async def test_layered_gives_one_picture_whatever_the_transport(sender):
    right = (await fetch(sender, mode="tcp")).image
    for options in (
        {"mode": "udp"},
        {"tcp_share": 0.02},
        {"tcp_share": "50%", "alpha": 2},
        {"mode": "hybrid", "tcp_share": 1},
    ):
        assert same((await fetch(sender, **options)).image, right)
    exact = await fetch(sender, mode="hybrid", lossless=True)
    assert exact.lossless and same(exact.image, photo())


@pytest.mark.parametrize("scheme", ["layered", "polyphase"])
async def test_a_stalled_tcp_prefix_holds_back_neither_preview_nor_deadline(sender, scheme):
    await fetch(sender, mode="hybrid", scheme=scheme)
    async with Relay(sender.port, Channel(0)) as relay, tcp_relay(relay.port, sender.port, limit=0):
        result = await fetch(relay, mode="hybrid", scheme=scheme, deadline=2)
    assert not result.complete and "deadline" in result.notes[-1]
    assert result.image.size == (256, 192)
    assert above_flat(photo(), result.image) > 4


async def test_blocked_udp_falls_back_to_tcp_and_says_so(sender):
    async with Relay(sender.port, Channel(1)) as relay, tcp_relay(relay.port, sender.port):
        result = await fetch(relay)
        assert await listing(relay) == ["photo.png"]
        with pytest.raises(stillwire.TransferError, match="no answer"):
            await fetch(relay, mode="udp", timeout=0.5)
    assert result.complete and result.stats.mode == "tcp"
    assert "using TCP" in result.notes[0]


async def test_a_near_deadline_brings_the_fallback_forward(sender):
    async with Relay(sender.port, Channel(1)) as relay, tcp_relay(relay.port, sender.port):
        result = await fetch(relay, deadline=3.9, fresh=True)
    assert result.stats.mode == "tcp" and result.stats.picture_bytes > 0


async def test_a_single_shot_returns_what_came(sender):
    async with Relay(sender.port, Channel(0.4), seed=3) as relay:
        result = await fetch(relay, repair=False, loss="5%", packet_size=200)
    assert not result.complete and result.stats.complete_s is None
    assert above_flat(photo(), result.image) > 4


@pytest.mark.parametrize(("size", "bpp"), [(128, 2), (8972, 10)])
async def test_packet_size_bounds_every_datagram(folder, tmp_path, size, bpp):
    create_key_file(key := tmp_path / "key")
    photo().save(folder / (name := "n" * 200 + ".png"))
    sizes = []
    async with stillwire.Sender(folder, port=0, key_file=key) as sender, Relay(sender.port, Channel(0)) as relay:
        relay.drop = lambda datagram, upward: sizes.append(len(datagram))
        assert (await fetch(relay, name, packet_size=size, key_file=key, bpp=bpp)).complete
        assert (await fetch(relay, name, packet_size=size, key_file=key, repair=False, bpp=bpp)).complete
        with pytest.raises(stillwire.NotFoundError):
            await fetch(relay, name[1:], packet_size=size, key_file=key)
    assert 0.8 * size < max(sizes) <= size


async def test_it_steps_down_when_large_datagrams_vanish(sender):
    async with Relay(sender.port, Channel(0)) as relay:
        relay.drop = lambda datagram, upward: len(datagram) > 400
        result = await fetch(relay)
    assert result.complete and result.stats.packet_size == 256


async def test_a_large_picture_shows_a_thumbnail_first_and_is_decoded_in_a_child(sender, folder):
    large = photo((1800, 1200))
    large.save(folder / "large.jpg", quality=100)
    shown = []
    result = await fetch(sender, "large.jpg", on_update=shown.append, bpp=0.5)
    assert result.complete and psnr(large, result.image) > 35
    assert {picture.size for picture in shown} == {large.size}
    assert len(shown) > 1 and above_flat(large, shown[0]) > 4


@pytest.mark.parametrize(
    ("host", "asked"),
    [("::1", "[::1]"), ("::", "127.0.0.1"), ("::", "127.0.0.9"), ("0.0.0.0", "127.0.0.9"), ("127.0.0.1", "localhost")],
)
async def test_each_family_answers_from_the_address_that_was_asked(folder, host, asked):
    async with stillwire.Sender(folder, host, 0) as sender:
        for mode in ("udp", "tcp"):
            assert (await stillwire.fetch(f"{asked}:{sender.port}/photo.png", mode=mode, restore=False)).complete


async def test_nothing_outside_the_folder_is_served(sender, folder):
    photo().save(secret := folder.parent / "secret.png")
    (folder / "link.png").symlink_to(secret)
    (folder / "door").symlink_to(folder.parent)
    (folder / "inside.png").symlink_to("photo.png")
    (folder / "broken.png").symlink_to("nowhere")
    (folder / "loop").symlink_to("loop")
    (folder / "notes.txt").write_text("words")
    photo().save(folder / ".hidden.png")
    (folder / "unhidden.png").symlink_to(".hidden.png")
    os.mkfifo(folder / "pipe.png")
    refused = (
        "../secret.png",
        str(secret),
        "link.png",
        "door/secret.png",
        "broken.png",
        "loop",
        ".hidden.png",
        "unhidden.png",
        "pipe.png",
    )
    for name in refused:
        for mode in ("udp", "tcp"):
            with pytest.raises(stillwire.NotFoundError, match="no such picture"):
                await fetch(sender, name, mode=mode)
    with pytest.raises(stillwire.NotFoundError):
        await listing(sender, "door")
    with pytest.raises(stillwire.ImageError, match=r"'notes\.txt' is not an image"):
        await fetch(sender, "notes.txt")
    assert await listing(sender) == ["inside.png", "photo.png"]
    assert (await fetch(sender, "inside.png")).complete


async def test_names(sender, folder):
    (folder / "sub dir").mkdir()
    names = [
        "a b.png",
        "100% #1: x.PNG",
        "写真.png",
        "sub dir/deep.png",
        unicodedata.normalize("NFD", "café.png"),
        "naïve.png",
        "no extension",
    ]
    for name in names:
        photo((8, 8)).save(folder / name, "PNG")
    assert await listing(sender) == sorted([*names, "photo.png"])
    assert await listing(sender, "sub dir/") == ["sub dir/deep.png"]
    for name in names:
        for form in ("NFC", "NFD"):
            assert (await fetch(sender, unicodedata.normalize(form, name))).image.size == (8, 8)
    for near in ("phot.png", "PHOTO.PNG", "photo", "photo.jpg"):
        with pytest.raises(stillwire.NotFoundError, match=r"did you mean 'photo\.png'"):
            await fetch(sender, near)


async def test_a_long_listing_crosses_a_lossy_link(sender, folder):
    data = (folder / "photo.png").read_bytes()[:64]
    names = sorted(f"{os.urandom(20).hex()}.png" for _ in range(4000))
    for name in names:
        (folder / name).write_bytes(data)
    async with Relay(sender.port, Channel(0.3)) as relay:
        assert await listing(relay) == [*names, "photo.png"]


async def test_changed_files_are_noticed_and_unchanged_ones_cached(sender, folder):
    first = await fetch(sender, lossless=True)
    await fetch(sender, lossless=True)
    assert sender._daemon.resolver.counts["pictures_coded"] == 1
    photo().rotate(180).save(folder / "photo.png")
    assert same(first.image, photo())
    assert same((await fetch(sender, lossless=True)).image, photo().rotate(180))


async def test_a_file_replaced_mid_transfer_gives_the_old_picture(sender, folder):
    def replace(picture):
        photo().rotate(180).save(folder / "photo.png")

    async with Relay(sender.port, Channel(0), 0.02, bit_rate=1e6) as relay:
        result = await fetch(relay, lossless=True, on_update=replace)
    assert result.lossless and same(result.image, photo())


async def test_a_file_still_being_written_is_waited_for(sender, folder):
    photo().save(folder / "whole.bmp")
    data = (folder / "whole.bmp").read_bytes()
    with open(folder / "slow.bmp", "wb", buffering=0) as file:
        file.write(data[:1000].ljust(len(data), b"\0"))  # a valid file already, but mostly black
        fetching = asyncio.create_task(fetch(sender, "slow.bmp", lossless=True))
        await asyncio.sleep(1.5)
        file.seek(0)
        file.write(data)
    assert same((await fetching).image, photo())


async def test_the_cache_keeps_within_its_bound(folder):
    async with stillwire.Sender(folder, port=0, cache_size="150kB") as sender:
        for size in range(5000, 5008):
            assert (await fetch(sender, size=size)).complete
        assert (await fetch(sender, lossless=True)).complete
        assert 50_000 < sender._daemon.resolver.cache.size <= 150_000


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_pixels": 10_000}, "over the limit of 10,000 pixels"),
        ({"max_bytes": "20kB"}, "limit of 20.0 kB"),
        ({"max_client_active_bytes": "60kB"}, "limit of 60000 bytes"),
        ({"max_active_bytes": "60kB"}, "limit of 60000 bytes"),
    ],
)
async def test_size_limits_refuse_and_the_sender_carries_on(folder, limit, words):
    photo((20, 20)).save(folder / "small.png")
    async with stillwire.Sender(folder, port=0, **limit) as sender:
        with pytest.raises(stillwire.StillwireError, match=words):
            await fetch(sender, lossless=True)
        assert (await fetch(sender, "small.png")).complete


async def test_queued_work_is_limited(folder):
    async with stillwire.Sender(folder, port=0, max_jobs=2) as sender:
        results = await asyncio.gather(
            *(fetch(sender, size=5000 + n, mode="tcp") for n in range(6)), return_exceptions=True
        )
    refusals = [str(result) for result in results if isinstance(result, stillwire.TransferError)]
    assert 0 < len(refusals) <= 4
    assert set(refusals) == {"the sender is busy: it is at its limit of 2 coding jobs"}


@pytest.mark.fresh_coders
async def test_a_job_that_takes_too_long_is_ended(folder):
    async with stillwire.Sender(folder, port=0, max_coding_time="1ms") as sender:
        with pytest.raises(stillwire.TransferError, match=r"limit of 0\.001 s"):
            await fetch(sender)


@pytest.mark.parametrize("scheme", ["layered", "scatter"])
async def test_an_absurd_budget_makes_no_absurd_work(sender, folder, scheme):
    photo((8, 8)).save(folder / "tiny.png")
    result = await fetch(sender, "tiny.png", size="200MB", scheme=scheme, repair=False)
    assert result.complete and sender._daemon.resolver.cache.size < 50_000


async def test_idle_connections_are_limited_and_closed(folder):
    async with stillwire.Sender(folder, port=0, max_client_connections=2, idle_timeout=2) as sender:
        idle = [await asyncio.open_connection("127.0.0.1", sender.port) for _ in range(2)]
        with pytest.raises(stillwire.TransferError, match="limit of 2 connections"):
            await fetch(sender, mode="tcp")
        for reader, writer in idle:
            assert await reader.read() == b""
            writer.close()
        assert (await fetch(sender, mode="tcp")).complete


@pytest.mark.fresh_coders
async def test_a_coding_process_that_dies_is_replaced(sender):
    await fetch(sender)
    for worker in sender._daemon.resolver._pool._workers:
        worker.start().kill()
    await asyncio.sleep(0.3)
    assert (await fetch(sender, bpp=2)).complete


async def test_keys(folder, tmp_path, sender):
    for name in ("key", "other"):
        create_key_file(tmp_path / name)
    seen = bytearray()
    async with (
        stillwire.Sender(folder, port=0, key_file=tmp_path / "key") as keyed,
        Relay(keyed.port, Channel(0)) as relay,
        tcp_relay(relay.port, keyed.port) as over_tcp,
    ):
        relay.drop = lambda datagram, upward: seen.extend(datagram)
        result = await fetch(relay, mode="hybrid", key_file=tmp_path / "key")
        assert result.complete and seen and over_tcp
        assert b"photo" not in seen + over_tcp
        assert not any(result._rendered.codestream[at : at + 16] in seen + over_tcp for at in range(200, 6000, 100))
        for mode in ("udp", "tcp"):
            with pytest.raises(stillwire.TransferError, match="needs a key"):
                await fetch(keyed, mode=mode)
            with pytest.raises(stillwire.TransferError, match="another key"):
                await listing(keyed, mode=mode, key_file=tmp_path / "other")
    with pytest.raises(stillwire.TransferError, match="uses no key"):
        await fetch(sender, key_file=tmp_path / "key")


async def test_junk_is_counted_and_another_version_is_told_ours(sender):
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setblocking(False)
        udp.connect(("127.0.0.1", sender.port))
        for junk in (
            b"",
            b"hello",
            b"\x57\x11" + bytes(50),
            Notice(0, bytes(8)).to_bytes(),
            future := b"\x57\x31" + os.urandom(50),
        ):
            udp.send(junk)
        assert await loop.sock_recv(udp, 100) == b"\x57\x20\x00" + future[2:10]
    assert sender._daemon.core.counts["junk_datagrams"] == 5
    assert (await fetch(sender)).complete


async def test_a_sender_of_another_version_is_named():
    class Future(asyncio.DatagramProtocol):
        def datagram_received(self, data, address):
            transport.sendto(Notice(Problem.VERSION, echo_of(data), 3).to_bytes(), address)

    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(Future, ("127.0.0.1", 0))
    with pytest.raises(stillwire.FormatError, match="speaks wire version 3"):
        await stillwire.fetch(f"127.0.0.1:{transport.get_extra_info('sockname')[1]}/a.png")
    transport.close()


async def test_an_error_in_the_callback_reaches_the_caller(sender):
    with pytest.raises(ZeroDivisionError):
        await fetch(sender, on_update=lambda picture: 1 / 0)


async def test_published_frames_are_copied_and_only_the_newest_is_followed():
    frame = np.zeros((16, 16), np.uint16)
    async with (
        stillwire.Sender(port=0) as sender,
        aclosing(stillwire.follow(f"127.0.0.1:{sender.port}/cam", lossless=True)) as frames,
    ):
        waiting = asyncio.create_task(anext(frames))
        await asyncio.sleep(0.2)
        sender.publish("cam", frame)
        frame += 1
        assert np.asarray((await waiting).image).max() == 0
        for level in (1000, 2000, 3000):
            sender.publish("cam", frame * level)
        newest = await anext(frames)
        assert (newest.name, np.asarray(newest.image).min()) == ("cam", 3000)
        assert await listing(sender) == ["cam"]
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(frames), 0.5)


async def test_following_a_folder_skips_what_went_stale_in_an_outage(sender, folder):
    names, cut = [], False

    async def watch():
        async for result in stillwire.follow(f"127.0.0.1:{relay.port}/", restore=False):
            names.append(result.name)
            if result.name == "4.png":
                return

    async with Relay(sender.port, Channel(0)) as relay, asyncio.timeout(60):
        relay.drop = lambda datagram, upward: cut
        watching = asyncio.create_task(watch())
        while not names:
            await asyncio.sleep(0.02)
        cut = True
        for number in range(5):
            Image.new("L", (9, 9), number).save(folder / f"{number}.png")
            await asyncio.sleep(0.5)
        cut = False
        await watching
    assert names == ["photo.png", "4.png"]
