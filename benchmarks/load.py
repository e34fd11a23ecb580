"""The daemon under load, and fetches through a bad relay. All on loopback."""

import argparse
import asyncio
import random
import resource
import shutil
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

from harness import cpu_seconds, daemon, finish, process_figure, target
from PIL import Image

import stillwire
from stillwire.common.links.address import Endpoint
from stillwire.common.links.dialling import Place
from stillwire.common.protection.channel import Channel
from stillwire.common.spec import Spec
from stillwire.common.system.runtime import run
from stillwire.common.wire.messages import Query, Request, Want
from stillwire.receiver.client.connection import Connection
from stillwire.receiver.client.transports import TransportOptions, Transports
from stillwire.receiver.transfer.route import Route
from stillwire.simulation.relay import Relay


async def pixels(port, name="photo.png", **options):
    result = await stillwire.fetch(f"127.0.0.1:{port}/{name}", restore=False, **options)
    return result.image.tobytes() if result.complete else None


async def transfer(port, name):
    """From a new socket to the last packet, with no decoding. Returns the seconds it took."""
    started = time.perf_counter()
    connection = await Connection(
        Endpoint("127.0.0.1", port), Place(socket.AF_INET, ("127.0.0.1", port)), None, Route()
    ).open()
    retrieval = Transports(connection, Query(Want.PICTURE, name, Spec()), TransportOptions("udp"))
    await retrieval.run()
    await connection.aclose()
    assert not retrieval.received.missing
    return time.perf_counter() - started


async def through_the_relay(sender, right):
    for loss in (0, 0.2, 0.5):
        good = 0
        async with Relay(sender.port, Channel(loss, 2), 0.02, jitter=0.01, duplicates=0.05) as relay:
            for _ in range(20):
                good += (await asyncio.gather(*(pixels(relay.port) for _ in range(5)))).count(right)
        target(f"identical pictures of 100, at {loss:.0%} loss with reordering and duplicates", good, "==", 100)


async def many_at_once(sender, right):
    started = time.monotonic()
    results = await asyncio.gather(*(pixels(sender.port) for _ in range(500)))
    target(f"right pictures of 500 at once, in {time.monotonic() - started:.1f} s", results.count(right), "==", 500)


async def many_in_a_row(sender):
    times, sizes = [], []
    for count in range(10_000):
        times.append(await transfer(sender.port, "small.png"))
        if count in (2999, 9999):
            sizes.append(process_figure(sender.pid, "VmRSS"))
    target("resident size after 10,000 transfers over that after 3,000", sizes[1] / sizes[0], "<=", 1.02)
    target(f"longest of them, s (median {median(times):.4f})", max(times), "<=", 0.25)


async def while_coding(sender):
    quiet = [await transfer(sender.port, "photo.png") for _ in range(30)]
    large, busy = asyncio.create_task(pixels(sender.port, "large", lossless=True, mode="tcp")), []
    await asyncio.sleep(0.1)
    for _ in range(15):
        busy.append(await transfer(sender.port, "photo.png"))
    assert not large.done(), "the large picture was coded before the measurement ended"
    await large
    target("cached latency while a large picture is coded, over quiet", median(busy) / median(quiet), "<=", 2)


async def processor_time(sender):
    async with Relay(sender.port, Channel(0)) as relay:
        sizes = []
        relay.drop = lambda datagram, upward: None if upward else sizes.append(len(datagram))
        before = cpu_seconds(sender.pid)
        for _ in range(200):
            await transfer(relay.port, "photo.png")
        ours = cpu_seconds(sender.pid) - before
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        bare, _ = await loop.create_datagram_endpoint(asyncio.DatagramProtocol, remote_addr=sink.getsockname())
        datagrams, before = [bytes(size) for size in sizes], time.thread_time()
        for at in range(0, len(datagrams), 16):
            for datagram in datagrams[at : at + 16]:
                bare.sendto(datagram)
            await asyncio.sleep(0.001)
        theirs = time.thread_time() - before
        bare.close()
    target("sender CPU over a bare uvloop loop sending the same bursts", ours / theirs, "<=", 10)


async def junk_and_amplification(sender, right):
    rng, query = random.Random(0), Query(Want.PICTURE, "photo.png", Spec()).to_bytes()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(("127.0.0.1", sender.port))
        for count in range(100_000):
            udp.send(rng.choice((b"", b"\x57\x11", b"\x57\x14")) + rng.randbytes(rng.randrange(1, 1200)))
            if count % 200 == 0:
                await asyncio.sleep(0.002)  # so that they reach the daemon rather than overflow its buffer
    target("right pictures after 100,000 junk datagrams", int(await pixels(sender.port) == right), "==", 1)
    worst = 0.0
    for size in (0, 64, 400, 1100, 1199, 1200, 1201, 5000):
        with socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(TimeoutError):
            udp.settimeout(0.2)
            sent, answered = udp.sendto(Request(bytes(8), 1, b"", query).to_bytes(size), ("127.0.0.1", sender.port)), 0
            while True:
                answered += len(udp.recv(65536))
                worst = max(worst, answered / sent)
    target("most bytes answered to an unvalidated address for each byte sent", worst, "<=", 3)


async def measure(sender):
    right = await pixels(sender.port)
    await through_the_relay(sender, right)
    await many_at_once(sender, right)
    await many_in_a_row(sender)
    await while_coding(sender)
    await processor_time(sender)
    await junk_and_amplification(sender, right)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo", type=Path, help="about 768×512")
    parser.add_argument("large", type=Path, help="about 8 megapixels")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        Image.open(args.photo).save(f"{folder}/photo.png")
        Image.open(args.photo).resize((300, 200)).save(f"{folder}/small.png")
        shutil.copy(args.large, f"{folder}/large")
        with daemon(folder) as sender:
            run(measure(sender))
    finish()


if __name__ == "__main__":
    main()
