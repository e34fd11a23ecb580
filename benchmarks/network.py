"""Network namespaces, and an emulated IP link between two of them. Needs root and iproute2.

Run as a program, this is the link: it moves packets between two TUN devices.
"""

import ctypes
import fcntl
import json
import os
import random
import select
import struct
import subprocess
import sys
import time
from collections import Counter, deque
from contextlib import ExitStack, contextmanager

from harness import background

from stillwire.common.protection.channel import Channel

CLIENT, SERVER = "10.77.0.1", "10.77.0.2"
_TUNSETIFF, _TUN_NO_INFO, _CLONE_NEWNET = 0x400454CA, 0x1001, 0x40000000
_PROTOCOLS = {6: "tcp", 17: "udp"}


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


class Link:
    def __init__(self, client, server, process):
        self.client, self.server, self._process = client, server, process

    def counts(self):
        """Bytes from server to client since last asked: "udp offered", "tcp delivered", "udp queue" (drops)...

        "up" is all that the client offered.
        """
        return Counter(self._ask("counts"))

    def peek(self):
        """The counts, without starting them again."""
        return Counter(self._ask("peek"))

    def reset(self, seed):
        """Empty, with no counts, and with these losses to come."""
        self._ask(f"reset {seed}")

    def set_outage(self, cut):
        self._ask("cut" if cut else "mend")

    def _ask(self, word):
        print(word, file=self._process.stdin, flush=True)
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
        shape = json.dumps([bit_rate, up_rate or bit_rate, rtt, loss, queue, seed, mtu, turnaround, burst])
        command = [sys.executable, __file__, client.name, server.name, shape]
        with background(command, "ready", stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            for side, own, peer in ((client, CLIENT, SERVER), (server, SERVER, CLIENT)):
                side.run(f"ip address add {own} peer {peer} dev link0")
                side.run("ip link set link0 up txqueuelen 5000")
                side.run("sysctl -q net.ipv4.tcp_no_metrics_save=1")  # every connection is a first contact
            yield Link(client, server, process)


def _open_tun(name):
    with Namespace(name).entered():
        descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", b"link0", _TUN_NO_INFO))
    return descriptor


def _carry(client, server, bit_rate, up_rate, rtt, loss, queue, seed, mtu, turnaround, burst):
    counts, cut, rates = Counter(), False, {server: bit_rate, client: up_rate}
    rngs = {end: random.Random(f"{seed} {end == server}") for end in rates}
    runs = burst and {end: Channel(loss, burst).losses(rng) for end, rng in rngs.items()}
    last = None  # on a half-duplex link: which end sent last, and when it finished
    other = {client: server, server: client}
    queued, flying = {end: deque() for end in other}, {end: deque() for end in other}

    def take(end, packet, now):
        nonlocal last
        counts["up"] += len(packet) * (end == client)
        tally = counts if end == server else Counter()
        protocol = _PROTOCOLS.get(packet[9], "other")
        tally[f"{protocol} offered"] += len(packet)
        while queued[end] and queued[end][0] <= now:
            queued[end].popleft()
        if len(queued[end]) > queue:
            tally[f"{protocol} queue"] += len(packet)
            return
        start = queued[end][-1] if queued[end] else now
        if turnaround is not None and last:
            start = max(start, last[1] + turnaround * (last[0] != end))
        queued[end].append(start + 8 * len(packet) / rates[end])
        last = end, queued[end][-1]
        if not cut and len(packet) <= mtu and not (next(runs[end]) if runs else rngs[end].random() < loss):
            flying[end].append((queued[end][-1] + rtt / 2, packet))

    print("ready", file=sys.stderr, flush=True)
    while True:
        due = min((line[0][0] for line in flying.values() if line), default=None)
        wait = None if due is None else max(0, due - time.monotonic())
        for ready in select.select([client, server, 0], [], [], wait)[0]:
            if ready in other:
                packet = os.read(ready, 65536)
                if packet[0] >> 4 == 4:
                    take(ready, packet, time.monotonic())
            elif word := sys.stdin.readline().strip():
                print(json.dumps(counts), flush=True)
                cut = {"cut": True, "mend": False}.get(word, cut)
                if word.startswith("reset"):
                    for end in other:
                        rngs[end].seed(f"{word.split()[1]} {end == server}")
                        queued[end].clear()
                        flying[end].clear()
                    last = None
                if word.startswith(("counts", "reset")):
                    counts.clear()
            else:
                return
        for end, line in flying.items():
            while line and line[0][0] <= time.monotonic():
                packet = line.popleft()[1]
                os.write(other[end], packet)
                if end == server:
                    counts[f"{_PROTOCOLS.get(packet[9], 'other')} delivered"] += len(packet)


if __name__ == "__main__":
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))  # a late link would add delay of its own
    _carry(_open_tun(sys.argv[1]), _open_tun(sys.argv[2]), *json.loads(sys.argv[3]))
