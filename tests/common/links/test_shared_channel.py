"""Several stations on one radio channel, and their duty cycles, in virtual time."""

import asyncio
import random
import time
from contextlib import aclosing
from itertools import pairwise
from pathlib import Path

import pytest
from mishaps import number_of, tinted, tinted_file
from PIL import Image
from samples import same
from shared_channel import SharedChannel
from virtual_time import in_virtual_time

import stillwire
from stillwire.common.links.address import parse_address, tuned
from stillwire.common.links.airtime_file import read_rest
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.offer import Offer
from stillwire.sender.one_way.transmitter import Transmitter


@pytest.fixture
def key(tmp_path):
    create_key_file(tmp_path / "key")
    return tmp_path / "key"


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)


def card(folder, *numbers):
    folder.mkdir(exist_ok=True)
    for at, number in enumerate(numbers):
        (folder / f"{at}.bmp").write_bytes(tinted_file(number, ".bmp"))
    return folder


@pytest.mark.parametrize(("bit_rate", "seed"), [(1200, 1), (9600, 2)])
@in_virtual_time
async def test_five_cameras_deliver_through_collisions_bit_errors_and_restarts(tmp_path, key, bit_rate, seed):
    rng, inbox, radio = random.Random(seed), tmp_path / "in", {"rate": bit_rate, "key_file": key}
    duty_cycles, restarts = dict(zip("abcde", (0.1, 0.1, 0.05, 0.5, 0.02), strict=True)), []

    async def camera(name, address, numbers):
        """Each run starts with another picture."""
        files, flags = sorted(card(tmp_path / name, *numbers).iterdir()), radio | {"duty_cycle": duty_cycles[name]}
        for run in range(3):
            await asyncio.sleep(rng.uniform(0, 3))
            pushing = asyncio.create_task(stillwire.put(files[run % 2], address, name=name, size=2000, **flags))
            restarts.extend((await asyncio.wait([pushing], timeout=rng.uniform(2, 60)))[1])
            await cancel(pushing)
        await stillwire.put(tmp_path / name, address, name=name, size=2000, timeout="2h", **flags)

    async with SharedChannel(bit_rate, 1e-4, seed) as channel:
        started, base = time.monotonic(), await channel.tnc("base")
        async with stillwire.Sender(host=base, inbox=inbox, duty_cycle=0.2, **radio):
            cameras = [camera(name, await channel.tnc(name), (2 * at, 2 * at + 1)) for at, name in enumerate("abcde")]
            await asyncio.gather(*cameras)
        seconds = time.monotonic() - started
    stored = {path.relative_to(inbox).as_posix(): number_of(Image.open(path)) for path in inbox.glob("?/*")}
    assert stored == {f"{name}/{n}.png": 2 * at + n for at, name in enumerate("abcde") for n in (0, 1)}
    shares = {name: channel.busiest_share(name, 3600) / limit for name, limit in (duty_cycles | {"base": 0.2}).items()}
    print(f"{seconds:.0f} s, {channel.collisions} collisions, {len(restarts)} restarts, {shares}")
    assert max(shares.values()) <= 1 and channel.collisions and len(restarts) > 5
    for name, limit in duty_cycles.items():
        keyed = channel.keyed[name]
        assert sum(end - start for start, end in keyed[:-1]) <= limit * (keyed[-1][0] - keyed[0][0]) + 5


@pytest.mark.parametrize("has_long_handle", [True, False])
@in_virtual_time
async def test_a_restarted_cameras_picture_never_lands_under_the_last_ones_name(
    tmp_path, key, monkeypatch, has_long_handle
):
    if not has_long_handle:  # as with a camera of release 1.1
        monkeypatch.setattr(
            Offer, "to_bytes", lambda offer, own=Offer.to_bytes: own(offer._replace(has_long_handle=False))
        )
    folder, radio = card(tmp_path / "card", 5, 100), {"rate": 1200, "key_file": key}
    async with (
        SharedChannel(1200) as channel,
        stillwire.Sender(host=await channel.tnc("base"), inbox=tmp_path / "in", **radio),
    ):
        address, red = await channel.tnc("camera"), tmp_path / "in/c/0.png"
        first = asyncio.create_task(stillwire.put(folder / "0.bmp", address, name="c", lossless=True, **radio))
        while not red.exists():
            await asyncio.sleep(0.5)
        await cancel(first)
        await stillwire.put(folder / "1.bmp", address, name="c", lossless=True, timeout="10min", **radio)
        await asyncio.sleep(200)
    assert number_of(Image.open(red)) == 5 and same(Image.open(tmp_path / "in/c/1.png"), tinted(100))


@pytest.mark.parametrize(("bit_rate", "duty_cycle"), [(9600, 0.1), (1200, 0.1), (1200, 0.01), (57_600, 0.01)])
@in_virtual_time
async def test_send_keeps_its_duty_cycle_in_any_hour_and_across_restarts(bit_rate, duty_cycle):
    async with SharedChannel(bit_rate) as channel:
        address, until, rng = parse_address(await channel.tnc("a")), time.monotonic() + 5000, random.Random(0)
        while time.monotonic() < until:
            async with aclosing(Transmitter(tuned(address, bit_rate, duty_cycle=duty_cycle), bit_rate, None)) as sender:
                await sender.send([bytes(250)] * rng.choice([1, 14, 70]))
    assert 0.7 * duty_cycle < channel.busiest_share("a", 3600) <= duty_cycle
    assert all(b[0] - a[0] >= (a[1] - a[0]) / duty_cycle for a, b in pairwise(channel.keyed["a"]))
    assert bit_rate < 9600 or len(channel.frames["a"]) > 5 * len(channel.keyed["a"])


def test_a_stored_rest_outlasts_a_clock_that_goes_back():
    path = Path(__file__).parents[2] / "golden/airtime-v1.json"
    assert [read_rest(path, now) for now in (0, 1_800_000_020, 1_900_000_000)] == [170, 150, 0]


@pytest.mark.parametrize("bit_rate", [1200, 9600])
@pytest.mark.parametrize("limited", ["base", "field"])
@in_virtual_time
async def test_one_ends_duty_cycle_does_not_break_the_other(tmp_path, key, limited, bit_rate):
    folder = card(tmp_path / "card", 7)
    radio = {
        end: {"rate": bit_rate, "key_file": key, "duty_cycle": 0.01 if end == limited else None}
        for end in ("base", "field")
    }
    async with (
        SharedChannel(bit_rate, 3e-5) as channel,
        stillwire.Sender(folder, await channel.tnc("base"), inbox=tmp_path / "in", **radio["base"]),
    ):
        address = await channel.tnc("field")
        assert (await stillwire.fetch(f"{address}/0.bmp", size=4000, **radio["field"])).complete
        await asyncio.sleep(600)
        await stillwire.put(folder, address, name="c", size=4000, **radio["field"])
    assert channel.busiest_share(limited, 3600) <= 0.01


@pytest.mark.parametrize(
    ("base", "field", "largest"),
    [
        ({"parity": 32, "callsign": "N0AAA"}, {"callsign": "N0BBB"}, 255),
        ({"parity": 32, "callsign": "N0AAA"}, {"packet_size": 200}, 200),
        ({"parity": 32, "packet_size": 220}, {"packet_size": 2000, "callsign": "N0BBB"}, 220),
    ],
)
@in_virtual_time
async def test_frames_fit_both_ends_modems(tmp_path, key, base, field, largest):
    folder, radio = card(tmp_path / "card", 7), {"rate": 9600, "key_file": key}
    async with (
        SharedChannel(9600) as channel,
        stillwire.Sender(folder, await channel.tnc("base"), inbox=tmp_path / "in", **base, **radio),
    ):
        address = await channel.tnc("field")
        assert (await stillwire.fetch(f"{address}/0.bmp", lossless=True, **field, **radio)).lossless
        await stillwire.put(folder, address, name="c", **field, **radio)
    assert all(largest - 40 < max(map(len, frames)) <= largest for frames in channel.frames.values())


@in_virtual_time
async def test_two_stations_are_told_apart(tmp_path, key):
    radio, north, south = {"rate": 9600, "key_file": key}, card(tmp_path / "n", 1, 3), card(tmp_path / "s", 2)
    async with (
        SharedChannel(9600) as channel,
        stillwire.Sender(north, await channel.tnc("n"), inbox=tmp_path / "in-n", callsign="N0AAA", **radio),
        stillwire.Sender(south, await channel.tnc("s"), inbox=tmp_path / "in-s", station="south", **radio),
    ):
        address = await channel.tnc("field")
        for station, name, number in (("n0aaa", "0.bmp", 1), ("south", "0.bmp", 2), ("N0AAA", "1.bmp", 3)):
            assert number_of((await stillwire.fetch(f"{address}/{name}", station=station, **radio)).image) == number
        await stillwire.put(north, address, name="c", station="south", **radio)
        assert not (tmp_path / "in-n/c").exists() and len(list((tmp_path / "in-s/c").iterdir())) == 2
        await stillwire.put(south, address, name="any", timeout="10min", **radio)
        await asyncio.sleep(120)
    assert len(list(tmp_path.glob("in-?/any/0.png"))) == 1


@in_virtual_time
async def test_a_camera_goes_on_with_an_inbox_that_has_restarted(tmp_path, key):
    radio = {"rate": 1200, "key_file": key}
    async with SharedChannel(1200) as channel:
        base, camera = await channel.tnc("base"), await channel.tnc("camera")
        pushing = asyncio.create_task(stillwire.put(card(tmp_path / "c", 1), camera, name="c", lossless=True, **radio))
        for seconds in (30, 400):
            async with stillwire.Sender(host=base, inbox=tmp_path / "in", **radio):
                await asyncio.wait([pushing], timeout=seconds)
        pushing.result()
    assert same(Image.open(tmp_path / "in/c/0.png"), tinted(1))


@in_virtual_time
async def test_noise_other_cameras_and_a_late_modem_end_nothing(tmp_path, key, free_port):
    radio, ports = {"rate": 9600, "key_file": key}, {name: free_port() for name in ("a", "b", "base", "viewer")}
    address = {name: f"kiss:127.0.0.1:{port}" for name, port in ports.items()}
    async with (
        SharedChannel(9600, 0.003) as channel,
        stillwire.Sender(card(tmp_path / "served", 9), address["base"], inbox=tmp_path / "in", **radio),
        aclosing(stillwire.follow(address["viewer"], **radio)) as following,
    ):
        pushes = [
            stillwire.put(card(tmp_path / name, 1), address[name], name=name, watch=True, **radio) for name in "ab"
        ]
        tasks = [asyncio.ensure_future(each) for each in (*pushes, anext(following))]
        for name in ("a", "b", "viewer", "base"):
            await asyncio.sleep(60)
            await channel.tnc(name, ports[name])
        await asyncio.sleep(120)
        assert not any(task.done() for task in tasks)
        channel.bit_errors = 0
        await asyncio.sleep(400)
        assert [task.done() for task in tasks] == [False, False, True] and number_of(tasks[2].result().image) == 9
        await cancel(*tasks)
    assert len(list((tmp_path / "in").glob("?/0.png"))) == 2
