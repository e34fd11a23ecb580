import argparse
import itertools
import json
import math
import signal
import threading
import time
from contextlib import closing, nullcontext
from pathlib import Path

from stillwire.commands.terminal import COMPLETE, FAILED, live_line, report, say, typed
from stillwire.common import units
from stillwire.common.errors import UsageError
from stillwire.common.links.address import Endpoint
from stillwire.common.pictures.plots import check_plot_path
from stillwire.echo_probe import patterns, tables
from stillwire.echo_probe.packet_log import MIN_SIZE, PacketLog
from stillwire.echo_probe.plot import Plot
from stillwire.echo_probe.study import Log, Study, parse_host
from stillwire.echo_probe.tunnel import Tun

_COUNT, _RATE, _SIZE = patterns.USUAL_COUNT, patterns.USUAL_RATE, 512
_MAX_COUNT, _MAX_RATE, _MAX_SIZE = 5_000_000, 20_000, 65_000
_ADVICE = (
    "Few hosts still run echo: start 'stillwire echo --listen 0.0.0.0:7007' at the far end, "
    "let that UDP port through its firewall, and probe HOST:7007"
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hosts", nargs="+", type=typed(parse_host), metavar="HOST[:PORT]", help="port 7 by default")
    group = parser.add_argument_group("pattern")
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--pattern", choices=("periodic", "image"), help="image: 64 packets in bursts of 16, 20 ms apart")
    kind.add_argument("--sweep", action="store_true", help="compare five pacings of an image")
    length = group.add_mutually_exclusive_group()
    length.add_argument(
        "--count",
        type=typed(units.whole),
        metavar="N",
        help=f"packets (default {_COUNT}, or 64 for an image)",
    )
    length.add_argument("--duration", type=typed(units.seconds), metavar="S", help="periodic: send for this long")
    group.add_argument(
        "--rate",
        type=typed(units.number),
        metavar="N",
        help=f"periodic: packets a second (default {_RATE}, or fewer on a slow link)",
    )
    group.add_argument(
        "--size",
        type=typed(units.byte_count),
        default=_SIZE,
        metavar="N",
        help=f"bytes a packet (default {_SIZE})",
    )
    group.add_argument(
        "--timeout",
        type=typed(units.seconds),
        metavar="S",
        help="a later echo is lost (default 2s, or three round trips if that is longer)",
    )
    group.add_argument("--every", type=typed(units.seconds), metavar="S", help="repeat at this interval, until Ctrl-C")
    group.add_argument("--rounds", type=typed(units.whole), metavar="N", help="stop after this many rounds")
    group.add_argument("--tcp", action="store_true", help="also time the same bytes through the TCP echo port")
    group.add_argument(
        "--tcp-in-udp",
        action="store_true",
        help="also carry the kernel's TCP through the UDP echo port (root)",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object for each host and round")
    output.add_argument("--csv", type=Path, metavar="FILE", help="append a row for each")
    output.add_argument(
        "-o",
        "--trace",
        type=Path,
        metavar="FILE",
        help="append each with its loss trace, for --channel and simulate",
    )
    output.add_argument("--plot", type=Path, metavar="FILE", help="draw loss, delay and burst lengths")


def _patterns(args: argparse.Namespace) -> list[patterns.Pattern]:
    bursty = args.sweep or args.pattern == "image"
    if bursty and (args.rate is not None or args.duration is not None):
        raise UsageError("--rate and --duration are for the periodic pattern")
    rate = _RATE if args.rate is None else args.rate
    count = args.count if args.duration is None else math.ceil(args.duration * rate - 1e-9)
    count = (patterns.IMAGE_PACKETS if bursty else _COUNT) if count is None else count
    for name, value, low, high in (
        ("--rate", rate, 0.001, _MAX_RATE),
        ("the number of packets", count, 1, _MAX_COUNT),
        ("--size", args.size, MIN_SIZE, _MAX_SIZE),
    ):
        if not low <= value <= high:
            raise UsageError(f"{name} must be {low:g} to {high:,}")
    if args.timeout == 0 or args.every == 0 or args.rounds == 0:
        raise UsageError("--timeout, --every and --rounds must be more than 0")
    if args.sweep:
        return patterns.sweep(count, args.size)
    if args.rate is None and not bursty:
        return [patterns.fitting(args.count, args.duration, args.size)]
    return [patterns.image_like(count, args.size) if bursty else patterns.periodic(count, args.size, rate)]


def run(args: argparse.Namespace) -> int:
    chosen = _patterns(args)
    outputs = [path.resolve() for path in (args.csv, args.trace, args.plot) if path]
    if len(set(outputs)) < len(outputs):
        raise UsageError("--csv, --trace and --plot need different files")
    logs = [Log(path, as_csv) for path, as_csv in ((args.csv, True), (args.trace, False)) if path]
    if args.plot:
        check_plot_path(args.plot)
    stop, plot = threading.Event(), Plot()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    brief = not args.json and bool(args.sweep or args.every or args.rounds)
    if brief:
        report(tables.BRIEF_HEADER)
    answered, tcp_failed, started = set(), False, time.monotonic()
    with closing(Tun()) if args.tcp_in_udp else nullcontext() as tun:
        study = Study(args.timeout, args.tcp, tun, stop, _show)
        for round_number in range(1, args.rounds + 1) if args.rounds else itertools.count(1) if args.every else [1]:
            _wait(stop, started + (round_number - 1) * (args.every or 0))
            for host in args.hosts:
                for pattern in chosen:
                    if stop.is_set():
                        break
                    result, packets = study.measure(host, pattern, round_number)
                    for log in logs:
                        log.append(result, packets)
                    if packets and args.plot:
                        plot.add(result, packets)
                    _print(args, host, result, brief, round_number == 1)
                    tcp_failed |= not stop.is_set() and any(
                        "error" in result.get(kind, {}) for kind in ("tcp", "tcp_in_udp")
                    )
                    if "error" in result:
                        break
                    answered.add(host)
            if args.plot:
                plot.save(args.plot)
            if stop.is_set():
                break
    return COMPLETE if answered == set(args.hosts) and not tcp_failed else FAILED


def _wait(stop: threading.Event, until: float) -> None:
    # Not stop.wait: a signal handler that sets an event while it is being waited on can deadlock.
    while not stop.is_set() and (left := until - time.monotonic()) > 0:
        live_line(f"next round in {left:.0f} s")
        time.sleep(min(left, 0.2))


def _show(host: Endpoint, packets: PacketLog) -> None:
    latest = next((rtt for rtt in reversed(packets.rtts[-100:]) if not math.isnan(rtt)), None)
    live_line(
        f"{host}  {packets.sent} sent  {packets.received} back"
        + (f"  {1000 * latest:.2f} ms" if latest is not None else "")
    )


def _print(args: argparse.Namespace, host: Endpoint, result: tables.Result, brief: bool, first_round: bool) -> None:
    if args.json:
        report(json.dumps(result))
    elif brief and result["sent"]:
        report(tables.brief_line(result))
    elif "error" not in result:
        report(tables.full_table(result))
    elif result.get("tcp", {}).get("delay_ms"):
        report(f"{host}  TCP echo: {tables.tcp_text(result['tcp'])}")
    if "error" in result:
        advice = "Raise it, or leave it out" if result.get("late") else _ADVICE
        if args.timeout and not result.get("late") and result["error"] == "no echo came back":
            advice = f"The round trip may be longer than --timeout. {advice}"
        say(f"{host}: {result['error']}" + (f". {advice}" if first_round else ""))
    elif warning := tables.own_faults(result):
        say(warning)
