"""Each long-running command, started before its other end and across that end's restart, with real ICMP refusals."""

import asyncio
import json
import select
import socket
import sys
import time

import pytest
from samples import moving, photo, write_clip

from stillwire.common.links.udp import UdpLink, connected_socket
from stillwire.common.system import runtime


def eventually(condition):
    give_up = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.05)


def await_a_refusal(port):
    """Stands in for the far end until it has been tried, so that the tries that follow are refused."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", port))
        assert select.select([udp], [], [], 90)[0]
    time.sleep(1.5)


@pytest.mark.parametrize("run", [runtime.run, asyncio.run], ids=["the commands' loop", "asyncio's"])
@pytest.mark.parametrize("taken_by_a_send", [False, True])
def test_a_socket_is_still_heard_after_a_refusal(run, free_port, taken_by_a_send):
    async def refused_then_answered():
        address, heard, errors = ("127.0.0.1", free_port()), asyncio.Queue(), []
        link = UdpLink(connected_socket(socket.AF_INET, address), heard.put_nowait, on_error=errors.append)
        for _ in range(1 + taken_by_a_send):
            link.send(b"anyone?")
        while not errors:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.01)
        with socket.socket(type=socket.SOCK_DGRAM) as late:
            late.bind(address)
            late.sendto(b"here", link.address)
            arrival = await asyncio.wait_for(heard.get(), 30)
        link.close()
        return arrival.datagram, type(errors[0])

    assert run(refused_then_answered()) == (
        b"here",
        ConnectionResetError if sys.platform == "win32" else ConnectionRefusedError,
    )


def test_put_outlasts_refusals(folder, spawn, free_port, tmp_path):
    address = f"127.0.0.1:{(port := free_port())}"
    spawn("put", folder, "--watch", "--to", address, "--name=a", "--size=900").wait_for("still trying")
    for name, following in (("photo.png", "next.png"), ("next.png", None)):
        serving = spawn("serve", "--inbox", tmp_path / "in", "--listen", address)
        eventually((tmp_path / "in/a" / name).exists)
        if following:
            serving.kill()
            serving.wait()
            photo((20, 20)).save(folder / following)
            await_a_refusal(port)


@pytest.mark.parametrize("video", [False, True])
def test_a_follower_outlasts_refusals(folder, spawn, free_port, tmp_path, video):
    address = f"127.0.0.1:{(port := free_port())}"
    flags = ("--follow", "--json", "-o", tmp_path / "a.png", "--timeout=1", *["--video"] * video)
    following = spawn("get", f"{address}/{'a.y4m' * video}", *flags).wait_for("still trying")
    for side in (48, 64):
        write_clip(folder / "a.y4m", moving(5, (side, side))) if video else photo((side, side)).save(
            folder / "photo.png"
        )
        serving = spawn("serve", folder, "--listen", address)
        while json.loads(following.stdout.readline())["width"] != side:
            pass
        serving.kill()
        serving.wait()
        if side == 48:
            await_a_refusal(port)


def test_send_outlasts_refusals(folder, spawn, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    assert spawn("send", folder, "--watch", "--repeat", "--to", address, "--rate=300kbit").stdout.readline()
    for output in ("first", "second"):
        assert spawn("listen", address, "-o", tmp_path / output, "--count=1", "--no-restore").wait(90) == 0
        assert (tmp_path / output / "photo.png").exists()


def test_a_sender_outlasts_a_client_that_refuses(served, spawn, cli, cache):
    leaving = spawn("get", f"{served}/photo.png", "--lossless", "--rate=100kbit")
    eventually(lambda: any(cache.glob("parts/*")))
    leaving.kill()
    time.sleep(0.5)
    assert cli("get", f"{served}/photo.png")[0] == 0
