import csv
import json
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import pytest
from namespace import needs_namespace
from PIL import Image

from stillwire import FormatError
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.traces import read_recording
from stillwire.echo_probe import patterns
from stillwire.echo_probe.analysis import loss_interval
from stillwire.echo_probe.link_rate import packet_seconds
from stillwire.echo_probe.packet_log import PacketLog
from stillwire.echo_probe.server import Guard
from stillwire.echo_probe.udp import connected, probe_udp
from stillwire.simulation.relay import Relay


@contextmanager
def scripted_echo(script):
    """`script(n, datagram)` gives what to send back for the n-th datagram to arrive."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(0.05)
        done = threading.Event()

        def serve():
            count = 0
            while not done.is_set():
                try:
                    datagram, source = udp.recvfrom(65536)
                except TimeoutError:
                    continue
                for reply in script(count, datagram):
                    udp.sendto(reply, source)
                count += 1

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield f"127.0.0.1:{udp.getsockname()[1]}"
        finally:
            done.set()
            thread.join()


@pytest.fixture
def echo(spawn, free_port):
    address = f"127.0.0.1:{free_port()}"
    spawn("echo", "--listen", address).wait_for("echoing")
    return address


def test_every_figure_equals_the_one_worked_out_from_the_pattern(cli):
    lost, held = {1, 4, 5, 8, 9, 10, 11, 15, 16, 17}, {}

    def script(number, datagram):
        if number == 20:
            held[0] = datagram
        if number == 1:
            return [datagram[:-1] + bytes([datagram[-1] ^ 1])]
        return [] if number in lost | {20} else [datagram] * (3 if number == 2 else 1) + [held.get(0)] * (number == 22)

    with scripted_echo(script) as address:
        status, out, _ = cli(
            "probe", address, "--count", "24", "--rate", "500", "--json", "-o", "saved", "--csv", "a.csv"
        )
    result = json.loads(out)
    counts = {"sent": 24, "received": 14, "lost": 10, "duplicated": 2, "reordered": 1, "late": 0, "corrupted": 1}
    assert (status, result["version"], result["path"]) == (0, 1, "round-trip")
    assert {name: result[name] for name in counts} == counts
    assert (result["loss"], result["mean_burst"]) == (10 / 24, 2.5)
    assert result["burst_lengths"] == {"1": 1, "2": 1, "3": 1, "4": 1}
    # Whole sets lost: of 2, (4 5) (8 9) (10 11) (16 17); of 3, (9 10 11) (15 16 17); of 4, (8 to 11).
    failed = [10, 8, 6, 4, 0, 0, 0, 0]
    assert list(result["pr_fail"].values()) == [count / 24 for count in failed]
    assert list(result["pr_fail_given_loss"].values()) == [count / 10 for count in failed]
    assert result["markov"] == {"arrival_to_loss": 4 / 13, "loss_to_arrival": 4 / 10}
    assert result["advice"] == {"interleaving": 5, "loss": 0.417, "burst": 2.5}
    assert list(result["rtt_ms"].values()) == sorted(result["rtt_ms"].values())
    assert read_recording("saved").losses == bytes(number in lost for number in range(24))
    (row,) = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert (row["lost"], float(row["pr_fail.3"])) == ("10", 0.25)


def test_a_late_echo_is_counted_and_is_a_loss(cli):
    first = []

    def script(number, datagram):
        first.append(datagram)
        return [] if number == 0 else [datagram] + [first[0]] * (number == 11)

    with scripted_echo(script) as address:
        result = json.loads(cli("probe", address, "--count", "12", "--rate", "10", "--timeout", "700ms", "--json")[1])
    assert (result["late"], result["lost"], result["reordered"]) == (1, 1, 0)


def test_a_saved_result_sets_the_protection(cli, folder):
    with scripted_echo(lambda number, datagram: [datagram] * (number % 10 > 2)) as address:
        _, table, _ = cli("probe", address, "--rate", "1000", "--timeout", "0.5", "-o", "route", "--plot", "route.png")
    assert "round-trip loss     30.0%" in table and "--loss 30% --burst 3" in table
    assert Image.open("route.png").width > 1000
    cli("encode", folder / "photo.png", "-o", "a", "--channel", "route")
    cli("encode", folder / "photo.png", "-o", "b", "--loss", "30%", "--burst", "3")
    assert Path("a").read_bytes() == Path("b").read_bytes()
    assert "route" in cli("simulate", folder, "--scheme", "layered", "--channel", "route", "--trials", "2")[1]


@pytest.mark.parametrize("burst", [None, 8])
def test_the_interval_covers_the_true_rate_even_with_bursts(burst):
    rng = random.Random(0)
    intervals = [loss_interval(list(islice(Channel(0.2, burst).losses(rng), 1000))) for _ in range(300)]
    assert 0.92 < sum(low <= 0.2 <= high for low, high in intervals) / 300 < 0.995


async def probe_through(spawn, echo, rtt, *flags, bit_rate=None):
    async with Relay(int(echo.split(":")[1]), Channel(0), rtt, bit_rate=bit_rate) as relay:
        probing = spawn("probe", f"127.0.0.1:{relay.port}", "--json", *flags)
        return await probing.ended(), json.load(probing.stdout), probing.messages


async def test_a_slow_link_is_measured_and_not_overloaded(spawn, echo):
    status, result, _ = await probe_through(spawn, echo, 0.2, "--count", "6", bit_rate=32_000)
    assert (status, result["loss"], result["own_queue"], result["advice"]["loss"]) == (0, 0, False, 0)
    assert result["link_bit_rate"] == pytest.approx(32_000 * 540 / 512, rel=0.25)  # the relay counts no IP headers


async def test_loss_in_the_probes_own_queue_is_named_and_not_advised(spawn, echo, tmp_path):
    flags = ("--rate", "50", "--count", "25", "--timeout", "1", "-o", tmp_path / "route")
    _, result, messages = await probe_through(spawn, echo, 0.1, *flags, bit_rate=32_000)
    assert result["own_queue"] and result["late"] == result["lost"] > 10 and result["advice"]["loss"] is None
    assert "the probe's own" in messages and result["advice"]["probe_rate"] == pytest.approx(3.1, rel=0.25)
    with pytest.raises(FormatError, match="overloaded"):
        read_recording(tmp_path / "route")


@pytest.mark.parametrize("flags", [(), ("--rate", "50")])
async def test_a_long_round_trip_is_waited_for(spawn, echo, flags):
    status, result, messages = await probe_through(spawn, echo, 3, "--count", "5", *flags)
    assert (status, result["received"], messages) == (0, 5, "")


@pytest.mark.parametrize(("loss", "jitter"), [(0.9, 0), (0.3, 0.05), (0.05, 0.5)])
def test_loss_and_jitter_are_not_taken_for_a_slow_link(loss, jitter):
    for seed in range(30):
        rng, packets = random.Random(seed), PacketLog(64, 5)
        for number in range(100):
            packets.on_sent(number / 50, number / 50)
            if rng.random() > loss:
                packets.on_echo(packets.payload(number), number / 50 + 0.1 + jitter * rng.random())
        assert packet_seconds(packets) is None


def test_the_image_pattern_is_bursts_of_sixteen():
    times = [patterns.image_like(64, 512).departure(number) for number in range(64)]
    assert times == [gap for gap in (0, 0.02, 0.04, 0.06) for _ in range(16)]


def test_sweep_rounds_and_tcp(cli, echo):
    status, out, _ = cli("probe", echo, "--sweep", "--json", "--tcp")
    results = [json.loads(line) for line in out.splitlines()]
    assert status == 0
    assert [result["pattern"] for result in results] == ["64(0)", "32(10)", "32(20)", "16(10)", "16(20)"]
    assert {(result["received"], result["tcp"]["messages"]) for result in results} == {(64, 64)}
    for _ in range(2):
        assert (
            cli(
                "probe",
                echo,
                "--every",
                "0.1",
                "--rounds",
                "2",
                "--duration",
                "0.1",
                "--csv",
                "a.csv",
                "--plot",
                "a.svg",
            )[0]
            == 0
        )
    assert [(row["round"], row["sent"]) for row in csv.DictReader(Path("a.csv").read_text().splitlines())] == [
        ("1", "5"),
        ("2", "5"),
    ] * 2
    assert cli("probe", echo, "-o", "a.csv")[0] == 1


def test_ctrl_c_still_reports(spawn):
    seen = threading.Event()
    with scripted_echo(lambda number, datagram: [datagram] * (number < 20 or not seen.set())) as address:
        process = spawn("probe", address, "--count", "100000", "--rate", "50", "--json")
        assert seen.wait(60)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.stdout.read())
    assert process.wait() == 0
    assert result["interrupted"] and result["lost"] == 0 and 19 <= result["sent"] < 1000


def test_unreachable_and_silent_hosts_say_what_to_try(cli, free_port):
    with scripted_echo(lambda number, datagram: []) as silent:
        for address, cause in ((f"127.0.0.1:{free_port()}", "connection refused"), (silent, "no echo came back")):
            status, _, err = cli("probe", address, "--count", "3", "--timeout", "0.2")
            assert status == 1 and cause in err and "stillwire echo" in err


@pytest.mark.parametrize("hosts", ["127.0.0.0/30", "127.0.0.1-9", "127.0.0.*", "127.0.0.1,127.0.0.2", "127.0.0.1:7-9"])
def test_ranges_are_refused(cli, hosts):
    status, _, err = cli("probe", hosts)
    assert status == 2 and "one by one" in err


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports a socket's drops")
def test_loss_in_our_own_buffer_is_reported():
    with scripted_echo(lambda number, datagram: [datagram] * 50) as address:
        udp = connected(socket.AF_INET, ("127.0.0.1", int(address.split(":")[1])))
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        with udp:
            packets, _ = probe_udp(
                udp, patterns.image_like(64, 512), 0.3, threading.Event(), lambda _: time.sleep(0.05)
            )
    assert packets.buffer_drops > 0


def test_the_echo_server_limits_each_source_and_ignores_service_ports():
    guard = Guard(7007, rate=100)
    assert sum(guard.allows(b"%d" % n, ("192.0.2.1", 5000 + n), n / 1000) for n in range(1000)) == pytest.approx(
        200, abs=2
    )
    assert guard.allows(b"x", ("192.0.2.2", 5000), 1)
    assert not any(guard.allows(b"x", ("192.0.2.3", port), 1) for port in (7, 19, 53, 7007))


def test_a_loop_between_two_echo_services_ends(echo):
    bounces = 0
    with socket.socket(type=socket.SOCK_DGRAM) as other, pytest.raises(TimeoutError):
        other.settimeout(1)
        other.connect(("127.0.0.1", int(echo.split(":")[1])))
        other.send(b"forged")
        while (bounces := bounces + 1) < 1000:
            other.send(other.recv(100))
    assert bounces == 64


_IN_NAMESPACE = """
import subprocess, sys
sys.path.append("echo_probe")
from test_probe import scripted_echo
subprocess.run("ip link set lo up".split(), check=True)
with scripted_echo(lambda number, datagram: [datagram] * (number % 10 != 9)) as address:
    flags = "--count 60 --rate 50 --timeout 0.3 --tcp-in-udp --json".split()
    subprocess.run([sys.executable, "-m", "stillwire", "probe", address, *flags], check=True)
subprocess.run("ip -brief link".split(), check=True)
"""


@needs_namespace
def test_tcp_in_udp_meets_the_routes_loss_and_cleans_up():
    command = ["unshare", "--net", sys.executable, "-c", _IN_NAMESPACE]
    result, *devices = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True).splitlines()
    tunnel = json.loads(result)["tcp_in_udp"]
    assert tunnel["messages"] == 60 and tunnel["retransmissions"] > 0
    assert tunnel["delay_ms"]["max"] > json.loads(result)["rtt_ms"]["median"]
    assert devices and not any("stillwire" in line for line in devices)
