"""Pacing on slow, shared and fast links. Needs root."""

import argparse
import asyncio
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from harness import daemon, finish, target
from network import SERVER, emulated_link

import stillwire
from stillwire.common.system.runtime import run


def fetch_over(link, picture, during=None, **options):
    """The statistics of one fetch of a cached picture, and the link's counts for it."""
    name = f"{SERVER}/{picture.name}"
    with daemon(picture.parent, listen=f"{SERVER}:7420", prefix=link.server.prefix):
        with link.server.entered():
            run(stillwire.fetch(name, restore=False, **options))

        async def fetch():
            task = asyncio.create_task(stillwire.fetch(name, restore=False, **options))
            counts = await during() if during else None
            return await task, counts

        link.counts()
        with link.client.entered():
            result, counts = run(fetch())
        assert result.complete
        return result.stats, counts or link.counts()


def slow_links(picture):
    for loss in (0.0, 0.2):
        with emulated_link(1e6, 0.1, loss, queue=20) as link:
            stats, counts = fetch_over(link, picture, size=400_000)
        label, capacity = f"1 Mbit/s with {loss:.0%} random loss", 1e6 / 8 * stats.last_packet_s
        target(f"{label}: share of the link used", stats.bytes_received / (1 - loss) / capacity, ">=", 0.8)
        target(f"{label}: share dropped at the queue", counts["udp queue"] / counts["udp offered"], "<=", 0.15)
    with emulated_link(64e3, 0.1, queue=20) as link:
        stats, _ = fetch_over(link, picture, size=48 * 1024, max_side=768)
    target("64 kbit/s: time over the time that 48 KiB need", stats.complete_s / (48 * 1024 * 8 / 64e3), "<=", 1.5)


def black_hole(picture):
    with emulated_link(20e6, 0.05, mtu=600) as link:
        stats, _ = fetch_over(link, picture, max_side=768)
    target(
        f"datagrams over 600 bytes vanish: packet size, after {stats.complete_s:.1f} s", stats.packet_size, "<=", 572
    )


def beside_cubic(picture, rtt, queue):
    with emulated_link(5e6, rtt, queue=queue) as link:
        with link.server.entered():
            listener = socket.create_server((SERVER, 8001))
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        with link.client.entered():
            near = socket.create_connection((SERVER, 8001))
        far, stop = listener.accept()[0], threading.Event()

        def pump(action, *arguments):
            with suppress(OSError):
                while not stop.is_set():
                    action(*arguments)

        for arguments in ((far.sendall, bytes(1 << 16)), (near.recv, 1 << 16)):
            threading.Thread(target=pump, args=arguments, daemon=True).start()

        async def while_both_run():
            await asyncio.sleep(1)
            link.counts()
            await asyncio.sleep(12)
            counts = link.counts()
            stop.set()
            return counts

        stats, counts = fetch_over(link, picture, while_both_run, lossless=True)
        assert stats.last_packet_s > 13, "the picture is too small to last through the measurement"
        for end in (near, far, listener):
            end.close()
    for name, protocol in (("Stillwire", "udp"), ("Cubic", "tcp")):
        share = counts[f"{protocol} delivered"] * 8 / 12 / 5e6
        target(f"5 Mbit/s, {1000 * rtt:.0f} ms, queue of {queue}: {name}'s share", share, ">=", 0.3)


def loopback(picture):
    with daemon(picture.parent) as sender:
        results = [run(stillwire.fetch(f"127.0.0.1:{sender.port}/{picture.name}", lossless=True)) for _ in range(4)]
    rates = sorted(8e-6 * result.stats.picture_bytes / result.stats.last_packet_s for result in results[1:])
    target("loopback, cached and lossless: Mbit/s of picture, median of 3", rates[1], ">=", 100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="a photograph of about 8 megapixels")
    picture = parser.parse_args().picture
    slow_links(picture)
    black_hole(picture)
    for rtt, queue in ((0.04, 20), (0.1, 50), (0.04, 100)):
        beside_cubic(picture, rtt, queue)
    time.sleep(1)
    loopback(picture)
    finish()


if __name__ == "__main__":
    main()
