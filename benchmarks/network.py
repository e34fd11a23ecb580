"""Network namespaces, and an emulated IP link between two of them. Needs root and iproute2.

Run as a program, this is the link: it moves packets between two TUN devices.
"""

import ctypes
import fcntl
import json
import os
import pickle
import random
import select
import struct
import subprocess
import sys
import time
from collections import Counter, deque
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from harness import background

from stillwire.common.protection.channel import Channel
from stillwire.simulation.capacity import Capacity, Even
from stillwire.simulation.pipe import HalfDuplex, Pipe

CLIENT, SERVER = "10.77.0.1", "10.77.0.2"
_TUNSETIFF, _TUN_NO_INFO, _CLONE_NEWNET = 0x400454CA, 0x1001, 0x40000000
_PROTOCOLS = {6: "tcp", 17: "udp"}
_SMALL_PACKET = 200  # more than an acknowledgement, a status or an offer


class Namespace:
    def __init__(self, name):
        self.name = name
        self.prefix = ["ip", "netns", "exec", name]

    def run(self, command, **options):
        return subprocess.run([*self.prefix, *command.split()], check=True, **options)

    @contextmanager
    def entered(self):
        """This thread, and what it starts, is inside."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as inside:
            _enter(inside)
            try:
                yield
            finally:
                _enter(home)

    def lose(self, share, match="meta l4proto udp"):
        """Drop this share of what comes in, at random, with nftables."""
        rule = f"{match} numgen random mod 1000 < {round(1000 * share)} drop"
        rules = f"table inet loss {{\n chain input {{\n type filter hook input priority 0\n {rule}\n }}\n}}\n"
        self.run("nft -f -", input=rules, text=True)


def _enter(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


@contextmanager
def namespaces(*labels):
    with ExitStack() as stack:
        made = []
        for label in labels:
            made.append(Namespace(f"stillwire-{os.getpid()}-{label}"))
            subprocess.run(["ip", "netns", "add", made[-1].name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "del", made[-1].name])
            made[-1].run("ip link set lo up")
        yield made


@contextmanager
def bridged(*labels):
    """Hosts 10.77.0.1, .2 and so on, each with an eth0 on one bridge."""
    with namespaces("bridge", *labels) as (bridge, *hosts):
        bridge.run("ip link add br0 up type bridge mcast_snooping 0")
        for number, host in enumerate(hosts, 1):
            bridge.run(f"ip link add port{number} master br0 up type veth peer name eth0 netns {host.name}")
            host.run(f"ip address add 10.77.0.{number}/24 dev eth0")
            host.run("ip link set eth0 up")
        yield hosts


class Shape(NamedTuple):
    down: Capacity | None
    up: Capacity | None
    rtt: float
    loss: float = 0.0
    queue: int = 1000
    mtu: int = 1500
    turnaround: float | None = None
    burst: float | None = None


class Link:
    def __init__(self, client, server, process):
        self.client, self.server, self._process = client, server, process

    def counts(self):
        """Bytes from server to client since last asked: "udp offered", "tcp delivered", "udp queue" (drops)...

        "up" is all that the client offered. "last data at" is in seconds from the first packet.
        """
        return Counter(self._ask("counts"))

    def peek(self):
        """The counts, without starting them again."""
        return Counter(self._ask("peek"))

    def reset(self, seed, shape=None):
        """Empty, with no counts, and with these losses to come."""
        self._shape = shape or self._shape
        self._ask("reset", tuple(self._shape), seed)

    def set_outage(self, cut, ways=("up", "down")):
        self._ask("cut", ways if cut else ())

    def _ask(self, word, *details):
        pickle.dump((word, details), self._process.stdin)
        self._process.stdin.flush()
        return json.loads(self._process.stdout.readline())


@contextmanager
def emulated_link(
    bit_rate, rtt, loss=0.0, queue=1000, mtu=1500, seed=0, up_rate=None, turnaround=None, label="", burst=None
):
    """The same rate, delay, drop-tail queue and loss in each direction. Without a mean `burst`, losses are independent.

    A `turnaround` makes it half-duplex: packets of both directions take turns in the order that
    they came, and each change of direction leaves the link idle for that long.
    """
    with namespaces(f"client{label}", f"server{label}") as (client, server):
        command = [sys.executable, __file__, client.name, server.name]
        with background(command, "ready", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            for side, own, peer in ((client, CLIENT, SERVER), (server, SERVER, CLIENT)):
                side.run(f"ip address add {own} peer {peer} dev link0")
                side.run("ip link set link0 up txqueuelen 5000")
                side.run("sysctl -q net.ipv4.tcp_no_metrics_save=1")  # every connection is a first contact
            link = Link(client, server, process)
            link.reset(seed, Shape(Even(bit_rate), Even(up_rate or bit_rate), rtt, loss, queue, mtu, turnaround, burst))
            yield link


def _open_tun(name):
    with Namespace(name).entered():
        descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", b"link0", _TUN_NO_INFO))
    return descriptor


class _Wire:
    """A shape's time starts with the first packet, so that every entrant meets the same link."""

    def __init__(self, shape, seed):
        shared = None if shape.turnaround is None else HalfDuplex(shape.turnaround)
        self.shape, self.started = shape, None
        self.flying = {down: deque() for down in (False, True)}
        self.pipes = {
            down: Pipe(capacity, shape.rtt / 2, shape.queue, _losses(shape, f"{seed} {down}"), shared)
            for down, capacity in ((False, shape.up), (True, shape.down))
        }

    def take(self, packet, down, cut, counts):
        now, pipe, protocol = time.monotonic(), self.pipes[down], _PROTOCOLS.get(packet[9], "other")
        self.started, dropped = self.started or now, pipe.dropped
        arrival = pipe.arrival(len(packet), now - self.started)
        counts[f"{protocol} offered" if down else "up"] += len(packet)
        counts[f"{protocol} queue"] += (pipe.dropped - dropped) * down
        if arrival is not None and ("down" if down else "up") not in cut and len(packet) <= self.shape.mtu:
            self.flying[down].append((self.started + arrival, packet))


def _losses(shape, seed):
    return Channel(shape.loss, shape.burst).losses(random.Random(seed))


def _carry(client, server):
    counts, cut, wire = Counter(), (), _Wire(Shape(None, None, 0), 0)
    print("ready", file=sys.stderr, flush=True)
    while True:
        due = min((line[0][0] for line in wire.flying.values() if line), default=None)
        wait = None if due is None else max(0, due - time.monotonic())
        for ready in select.select([client, server, 0], [], [], wait)[0]:
            if ready:
                if (packet := os.read(ready, 65536))[0] >> 4 == 4:
                    wire.take(packet, ready == server, cut, counts)
                continue
            try:
                word, details = pickle.load(sys.stdin.buffer)
            except EOFError:
                return
            print(json.dumps(counts), flush=True)
            if word == "cut":
                (cut,) = details
            if word == "reset":
                wire = _Wire(Shape(*details[0]), details[1])
            if word in ("counts", "reset"):
                counts.clear()
        for down, line in wire.flying.items():
            while line and line[0][0] <= time.monotonic():
                packet = line.popleft()[1]
                os.write(client if down else server, packet)
                if down:
                    counts[f"{_PROTOCOLS.get(packet[9], 'other')} delivered"] += len(packet)
                if down and len(packet) > _SMALL_PACKET:
                    counts["last data at"] = time.monotonic() - wire.started


if __name__ == "__main__":
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))  # a late link would add delay of its own
    _carry(_open_tun(sys.argv[1]), _open_tun(sys.argv[2]))
