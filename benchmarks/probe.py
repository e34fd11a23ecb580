"""The probe against socat's echo, and across a link that drops 20%. Needs root, socat and nftables."""

import json
import subprocess

from harness import STILLWIRE, background, finish, table, target
from network import SERVER, bridged, emulated_link, namespaces

ECHO = f"{SERVER}:7007"


def probe(host, *arguments):
    done = subprocess.run([*host.prefix, *STILLWIRE, "probe", *arguments, "--json"], check=True, stdout=subprocess.PIPE)
    return [json.loads(line) for line in done.stdout.splitlines()]


def echo(host):
    return background([*host.prefix, *STILLWIRE, "echo", "--listen", ECHO], "echoing")


def against_socat():
    # With nofork, cat reads and writes the socket itself, so datagrams keep their boundaries.
    command = ["socat", "-d", "-d", "UDP4-LISTEN:7007,bind=127.0.0.1", "EXEC:cat,nofork"]
    with namespaces("alone") as (host,), background([*host.prefix, *command], "listening"):
        (result,) = probe(host, "127.0.0.1:7007", "--rate", "1000", "--count", "10000")
    target("lost of 10,000 at 1,000 a second through socat", result["lost"], "==", 0)
    print("timer error, ms:", result["timer_error_ms"])


def through_nftables():
    with bridged("near", "far") as (near, far), echo(far):
        far.lose(0.2)
        rounds = probe(near, ECHO, "--rate", "2000", "--count", "1000", "--timeout", "100ms", "--rounds", "40")
    covering = sum(low <= 0.2 <= high for low, high in (each["loss_interval"] for each in rounds))
    print("first round:", rounds[0]["loss"], rounds[0]["loss_interval"])
    target("95% intervals that cover the true 20%, of 40", covering, ">=", 35)


def tcp_beside_udp():
    with emulated_link(20e6, 0.1, 0.05) as link, echo(link.server):
        (result,) = probe(link.client, ECHO, "--count", "300", "--tcp", "--tcp-in-udp")
        devices = link.client.run("ip -brief link", capture_output=True, text=True).stdout
    rows = [("UDP", result["rtt_ms"]["median"], result["rtt_ms"]["p95"], result["jitter_ms"], "")]
    for kind in ("tcp", "tcp_in_udp"):
        each = result[kind]
        rows.append(
            (kind, each["delay_ms"]["median"], each["delay_ms"]["p95"], each["jitter_ms"], each["retransmissions"])
        )
    table("100 ms, 5% loss each way", ("", "median ms", "95th percentile ms", "jitter ms", "retransmissions"), rows)
    target("retransmissions seen by --tcp-in-udp", result["tcp_in_udp"]["retransmissions"], ">", 0)
    target("TUN devices left behind", devices.count("stillwire"), "==", 0)


if __name__ == "__main__":
    against_socat()
    through_nftables()
    tcp_beside_udp()
    finish()
