"""Each row of the threat model in docs/security.md, for `get` over UDP and TCP, and for `put`."""

import asyncio
import os
import socket
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from PIL import Image
from samples import photo, same

import stillwire
from stillwire.common.links.tcp import framed, read_frame
from stillwire.common.protection.channel import Channel
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.messages import Code, Notice, Problem, Status, echo_of, parse_notice
from stillwire.simulation.relay import Relay

NAME, PICTURE = "secret-name.png", photo((128, 96))
WAYS = pytest.mark.parametrize("way", ["get over udp", "get over tcp", "put"])


@pytest.fixture
def site(tmp_path):
    (served := tmp_path / "pictures").mkdir()
    PICTURE.save(served / NAME)
    for name in ("key", "other key"):
        create_key_file(tmp_path / name)
    return SimpleNamespace(served=served, inbox=tmp_path / "in", key=tmp_path / "key", other_key=tmp_path / "other key")


def station(site):
    return stillwire.Sender(site.served, port=0, inbox=site.inbox, key_file=site.key)


async def transfer(site, way, port, key, camera="c", **more):
    """The picture that arrives."""
    if way == "put":
        await stillwire.put(site.served, f"127.0.0.1:{port}", name=camera, lossless=True, key_file=key, **more)
        return Image.open(site.inbox / camera / NAME)
    result = await stillwire.fetch(f"127.0.0.1:{port}/{NAME}", mode=way[-3:], lossless=True, key_file=key, **more)
    return result.image


@asynccontextmanager
async def on_the_path(way, port, meddle=lambda message, upward: [message]):
    """`meddle` gives what to pass on in place of each message. Gives a port, and what it saw each way."""
    loop, seen, tasks = asyncio.get_running_loop(), {True: [], False: []}, []

    def passed(message, upward):
        seen[upward].append(message)
        return meddle(message, upward)

    async def copy(reader, writer, upward):
        try:
            while True:
                writer.writelines(map(framed, passed(await read_frame(reader), upward)))
        except (EOFError, OSError):
            pass
        finally:
            writer.close()

    async def join(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        tasks.extend(map(asyncio.create_task, (copy(reader, far_writer, True), copy(far_reader, writer, False))))

    async def relay(udp):
        near = far = ("127.0.0.1", port)
        while True:
            message, source = await loop.sock_recvfrom(udp, 9999)
            near = source if (upward := source != far) else near
            for each in passed(message, upward):
                loop.call_later(0.005, udp.sendto, each, far if upward else near)

    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.setblocking(False)
        tasks.append(asyncio.create_task(relay(udp)))
        async with await asyncio.start_server(join, "127.0.0.1", 0) as tcp:
            try:
                yield (tcp.sockets[0] if way.endswith("tcp") else udp).getsockname()[1], seen
            finally:
                await cancel(*tasks)
                await asyncio.sleep(0.01)


async def drawn_by(messages, way, port):
    """What a sender answers to an address that has not been seen before."""
    if way.endswith("tcp"):
        reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=("127.0.0.9", 0))
        writer.writelines(map(framed, messages))
        try:
            return await reader.read()
        finally:
            writer.close()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.9", 0))
        udp.setblocking(False)
        for message in messages:
            udp.sendto(message, ("127.0.0.1", port))
        answers, loop = b"", asyncio.get_running_loop()
        try:
            while True:
                answers += await asyncio.wait_for(loop.sock_recv(udp, 9999), 0.4)
        except TimeoutError:
            return answers


@WAYS
@pytest.mark.parametrize(("key", "cause"), [(None, "needs a key"), ("other_key", "uses another key")])
async def test_one_who_can_reach_the_port_or_forges_a_source_draws_only_short_notices(site, way, key, cause):
    async with station(site) as sender, on_the_path(way, sender.port) as (port, seen):
        with pytest.raises(stillwire.TransferError, match=cause):
            await transfer(site, way, port, key and getattr(site, key))
    assert all(map(parse_notice, seen[False])) and len(seen[False]) <= len(seen[True])
    assert not (site.inbox / "c").exists()


@WAYS
async def test_one_who_reads_the_path_sees_no_name_and_no_pixels(site, way):
    plain = stillwire.Sender(site.served, port=0, inbox=site.inbox)
    for each, key, camera in ((plain, None, "open"), (station(site), site.key, "sealed")):
        async with each as sender, on_the_path(way, sender.port) as (port, seen):
            await transfer(site, way, port, key, camera)
        traffic = b"".join(seen[True] + seen[False])
        if not key:
            pixels = max(seen[True] + seen[False], key=len)[100:116]
        assert (NAME.encode() in traffic, pixels in traffic) == (not key, not key)


@WAYS
async def test_what_is_injected_or_forged_changes_nothing(site, way):
    last_sent = [bytes(10)]

    def meddle(message, upward):
        if upward:
            last_sent[0] = message
        forged = [Notice(problem, echo).to_bytes() for problem in Problem for echo in (bytes(8), echo_of(last_sent[0]))]
        if way.endswith("tcp"):  # there the rest would only break the connection, as dropping does
            return [*forged * (not upward), message]
        altered = message[:-1] + bytes([message[-1] ^ 1])
        refusal = Status(os.urandom(8), 0, Code.BUSY, text="no").to_bytes()
        return [*forged, altered, refusal, message]

    async with station(site) as sender, on_the_path(way, sender.port, meddle) as (port, _):
        assert same(await transfer(site, way, port, site.key), PICTURE)


async def test_an_altered_tcp_stream_is_continued_on_a_new_connection(site):
    count = iter(range(10**6))

    def meddle(message, upward):
        return [message[:-1] + bytes([message[-1] ^ (not upward and next(count) == 8)])]

    async with station(site) as sender, on_the_path("tcp", sender.port, meddle) as (port, seen):
        assert same(await transfer(site, "tcp", port, site.key), PICTURE) and len(seen[True]) == 4


@WAYS
async def test_a_recording_draws_next_to_nothing_from_a_restarted_sender(site, way):
    async with station(site) as sender, on_the_path(way, sender.port) as (port, seen):
        await transfer(site, way, port, site.key)
    stored = {path: path.read_bytes() for path in site.inbox.rglob("*.png")}
    async with station(site) as sender:
        drawn = await drawn_by(seen[True], way, sender.port)
    assert len(drawn) <= (100 if way.endswith("tcp") else 3 * len(b"".join(seen[True])))
    assert stored == {path: path.read_bytes() for path in site.inbox.rglob("*.png")}


@pytest.mark.parametrize("way", ["get over udp", "put"])
async def test_a_recording_stops_no_later_transfer(site, way):
    async with station(site) as sender, on_the_path(way, sender.port) as (port, earlier):
        await transfer(site, way, port, site.key, "first")

    def meddle(message, upward):
        return [message, *earlier[upward][:3], *earlier[upward][-2:], message]

    async with station(site) as sender, on_the_path(way, sender.port, meddle) as (port, _):
        assert same(await transfer(site, way, port, site.key, "second", timeout=20), PICTURE)


@WAYS
async def test_one_who_drops_everything_only_denies_service(site, way):
    async with station(site) as sender, on_the_path(way, sender.port, lambda *_: []) as (port, _):
        with pytest.raises(stillwire.TransferError, match="3 s"):
            await transfer(site, way, port, site.key, timeout=0.3)


async def test_notices_end_no_command_that_runs_on(site, caplog):
    async with station(site) as sender, Relay(sender.port, Channel(0)) as relay:
        to = f"127.0.0.1:{relay.port}"
        following = stillwire.follow(to, key_file=site.other_key)
        tasks = [
            asyncio.ensure_future(each)
            for each in (anext(following), stillwire.put(site.served, to, watch=True, key_file=site.other_key))
        ]
        async with asyncio.timeout(60):
            while caplog.text.count("uses another key; still trying") < 2:
                await asyncio.sleep(0.05)
                assert not any(task.done() for task in tasks)
        await cancel(*tasks)


def test_giving_up_says_how_to_go_on(cli, site):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        to = f"127.0.0.1:{silent.getsockname()[1]}"
        for command in (("get", f"{to}/a.png", "--mode=udp"), ("put", site.served, "--to", to)):
            status, _, err = cli(*command, "--timeout=0.3")
            assert status == 1 and "the same command continues, and a longer --timeout" in err
