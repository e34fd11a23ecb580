"""What is paid while nothing happens, and on a path that drops large datagrams. In virtual time."""

import asyncio
import time
from contextlib import aclosing, asynccontextmanager

import pytest
from samples import photo
from virtual_time import in_virtual_time, really_until

import stillwire
from stillwire.common.links.address import Endpoint
from stillwire.common.links.dialling import DialledUdp
from stillwire.common.protection.channel import Channel
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.key_file import create_key_file
from stillwire.pushing import new_upload
from stillwire.receiver.transfer.size_limit import RAISE_SECONDS
from stillwire.simulation.relay import Relay

IPV6_HEADERS = 48
CUTS = {"both ways": lambda upward: True, "answers": lambda upward: not upward}


@pytest.fixture
def key(tmp_path):
    create_key_file(tmp_path / "key")
    return tmp_path / "key"


class Metered(Relay):
    def __init__(self, port, rtt=0.6, **link):
        super().__init__(port, Channel(0), rtt, **link)
        self.total, self.limit, self.is_cut = 0, 1500, lambda upward: False
        self.drop, self.too_large = self._count, 0

    def _count(self, datagram, upward):
        self.total += len(datagram) + IPV6_HEADERS
        self.too_large += len(datagram) > self.limit
        return self.is_cut(upward) or len(datagram) > self.limit

    async def spent_in(self, seconds):
        before = self.total
        await asyncio.sleep(seconds)
        return self.total - before

    def mend(self):
        self.is_cut = lambda upward: False


async def seconds_until(condition):
    started = time.monotonic()
    async with asyncio.timeout(600):
        while not condition():
            await asyncio.sleep(0.1)
    return time.monotonic() - started


@asynccontextmanager
async def running(work):
    task = asyncio.create_task(work)
    try:
        yield
        assert not task.done(), task.result()
    finally:
        await cancel(task)


@asynccontextmanager
async def follower(key, **options):
    async def follow():
        async with aclosing(
            stillwire.follow(f"127.0.0.1:{link.port}/cam", key_file=key, restore=False, **options)
        ) as frames:
            async for result in frames:
                results.append(result)

    results = []
    async with stillwire.Sender(port=0, key_file=key) as sender, Metered(sender.port) as link, running(follow()):
        yield sender, link, results


@in_virtual_time
async def test_an_idle_follower_costs_little_and_gets_a_new_picture_unasked(key):
    async with follower(key) as (sender, link, results):
        sender.publish("cam", photo((40, 30)))
        await seconds_until(lambda: results)
        assert 20_000 < await link.spent_in(3600) < 40_000
        sender.publish("cam", photo((41, 30)))
        assert await seconds_until(lambda: len(results) == 2) < 1.5


@pytest.mark.parametrize("cut", CUTS)
@in_virtual_time
async def test_a_follower_backs_off_from_a_silent_sender_and_finds_it_again(key, cut):
    async with follower(key) as (sender, link, results):
        sender.publish("cam", photo((40, 30)))
        await seconds_until(lambda: results)
        link.is_cut = CUTS[cut]
        sender.publish("cam", photo((41, 30)))
        assert await link.spent_in(300) < 25_000
        assert await link.spent_in(3600) < 20_000
        link.mend()
        assert await seconds_until(lambda: len(results) == 2) < 60


@in_virtual_time
async def test_a_change_of_the_local_network_is_tried_at_once(key, monkeypatch):
    async with follower(key) as (sender, link, results):
        link.is_cut = CUTS["both ways"]
        sender.publish("cam", photo((40, 30)))
        await asyncio.sleep(600)
        before = link.total
        await seconds_until(lambda: link.total > before)
        link.mend()
        monkeypatch.setattr(DialledUdp, "_source_address", lambda self: "127.0.0.2")
        assert await seconds_until(lambda: results) < 7


@pytest.mark.parametrize("cut", CUTS)
@in_virtual_time
async def test_a_camera_backs_off_from_a_silent_inbox_and_tries_at_once_with_a_new_picture(folder, tmp_path, key, cut):
    def stored(name):
        return (tmp_path / "in/a" / name).exists()

    async def arrive(name):
        before = link.total
        photo((30, len(name))).save(folder / name)
        await really_until(lambda: name in next(iter(upload._backlog._serials)))
        return await seconds_until(lambda: link.total > before)

    async with stillwire.Sender(port=0, inbox=tmp_path / "in", key_file=key) as sender, Metered(sender.port) as link:
        upload = new_upload([folder], Endpoint("127.0.0.1", link.port), True, name="a", watch=True, key_file=key)
        async with running(upload.run()):
            await seconds_until(lambda: stored("photo.png") and not upload.unfinished)
            await asyncio.sleep(10)
            assert await link.spent_in(600) == 0
            link.is_cut = CUTS[cut]
            await arrive("first.png")
            assert await link.spent_in(300) < 12_000
            assert await link.spent_in(3600) < 20_000
            before = link.total
            await seconds_until(lambda: link.total > before)
            await asyncio.sleep(3)
            assert await arrive("second.png") < 3
            link.mend()
            assert await seconds_until(lambda: stored("first.png") and stored("second.png")) < 65


@pytest.mark.parametrize(("limit", "size"), [(548, 3000), (1000, 10_000)])
@in_virtual_time
async def test_a_limit_on_datagrams_is_found_once_for_all_pictures(folder, tmp_path, key, limit, size):
    (folder / "photo.png").unlink()
    for number in range(12):
        photo((200 + number, 150)).save(folder / f"{number}.png")
    spent = {}
    async with stillwire.Sender(port=0, inbox=tmp_path / "in", key_file=key) as sender:
        for name, packet_size in (("found", None), ("given", limit)):
            async with Metered(sender.port, bit_rate=64_000) as link:
                link.limit = limit
                await stillwire.put(
                    folder, f"127.0.0.1:{link.port}", name=name, size=size, packet_size=packet_size, key_file=key
                )
                spent[name] = link.total
    assert spent["found"] < 1.3 * spent["given"]


@pytest.mark.parametrize("options", [{}, {"repair": False, "size": 5000}, {"repair": False, "size": 600}])
@in_virtual_time
async def test_a_limit_is_remembered_and_later_raised(folder, options):
    async def fetch():
        before = link.total
        result = await stillwire.fetch(f"127.0.0.1:{link.port}/photo.png", restore=False, **options)
        assert result.complete
        return result.stats.packet_size, link.total - before

    async with stillwire.Sender(folder, port=0) as sender, Metered(sender.port) as link:
        link.limit = 548
        (first, finding), link.too_large = await fetch(), 0
        second, knowing = await fetch()
        assert first == second == 512 and knowing < finding - 1000 and not link.too_large
        await asyncio.sleep(RAISE_SECONDS)
        size, probing = await fetch()
        assert size == 512 and link.too_large == 1 and probing < knowing + 2500
        link.limit = 1500
        await asyncio.sleep(RAISE_SECONDS)
        await fetch()
        assert (await fetch())[0] == 1200


@in_virtual_time
async def test_a_waiting_follower_steps_up_again(key):
    async with follower(key, size=5000) as (sender, link, results):
        link.limit = 548
        sender.publish("cam", photo())
        await seconds_until(lambda: results)
        link.limit = 1500
        await asyncio.sleep(RAISE_SECONDS + 60)
        sender.publish("cam", photo().rotate(180))
        await seconds_until(lambda: len(results) == 2)
    assert [result.stats.packet_size for result in results] == [512, 1200]


@pytest.mark.parametrize("command", ["put", "follow"])
@in_virtual_time
async def test_a_radio_that_nobody_answers_is_used_ever_less(folder, command):
    async def tnc(reader, writer):
        while data := await reader.read(1000):
            on_air.extend(data)
        writer.close()

    async def follow():
        async for _ in stillwire.follow(f"{radio}/cam"):
            pytest.fail("nothing was sent")

    on_air = bytearray()
    async with await asyncio.start_server(tnc, "127.0.0.1", 0) as server:
        radio = f"kiss:127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with running(stillwire.put(folder, radio, watch=True, size=1000) if command == "put" else follow()):
            await really_until(lambda: on_air)
            await asyncio.sleep(600)
            on_air.clear()
            await asyncio.sleep(3600)
    assert 1000 < len(on_air) < 8000
