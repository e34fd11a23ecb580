"""One measurement of one host, and the files that results are appended to."""

import csv
import io
import json
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ..common.errors import StillwireError, TransferError, UsageError
from ..common.links.address import Endpoint, parse_endpoint, resolve
from ..common.links.udp import header_bytes
from ..common.protection.traces import PROBE_VERSION
from ..common.system.datagrams import SocketAddress
from ..common.system.files import check_writable, write_errors
from .analysis import summarise
from .link_rate import packet_seconds
from .packet_log import USUAL_TIMEOUT, PacketLog
from .patterns import Pattern
from .tables import CSV_COLUMNS, Result, csv_row
from .tcp import probe_tcp
from .tunnel import Tun, probe_tunnel
from .udp import connected, probe_udp

ECHO_PORT = 7
_PILOT_PACKETS, _PILOT_TRIES = 3, 3
_LINK_SHARE = 0.4  # of the link's rate: on a half-duplex link the echoes need as much again


def parse_host(text: str) -> Endpoint:
    if re.search(r"[/*,{]|^[\d.]+-[\d.]+(:|$)|:\d+-\d+$", text):
        raise UsageError(f"'{text}' looks like a range: name each host that you may probe, one by one")
    return parse_endpoint(text, ECHO_PORT)


@dataclass(frozen=True)
class Study:
    timeout: float | None
    tcp: bool
    tun: Tun | None
    stop: threading.Event
    on_tick: Callable[[Endpoint, PacketLog], None]

    def measure(self, host: Endpoint, pattern: Pattern, number: int) -> tuple[Result, PacketLog | None]:
        """A host that cannot be measured gives a result with "error"."""
        result: Result = {
            "version": PROBE_VERSION,
            "time": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "host": host.host,
            "port": host.port,
            "round": number,
            "pattern": pattern.name,
            "size_bytes": pattern.size,
            "path": "round-trip",
        }
        try:
            return self._measure(host, pattern, result)
        except TransferError as error:
            return result | {
                "sent": 0,
                "received": 0,
                "loss": None,
                "mean_burst": None,
                "error": str(error),
            }, None

    def _measure(self, host: Endpoint, pattern: Pattern, result: Result) -> tuple[Result, PacketLog]:
        for family, address in resolve(host):
            seconds, timeout = self._pilot(host, family, address, pattern) if pattern.refit else (None, self.timeout)
            if seconds and pattern.refit and pattern.gap < seconds / _LINK_SHARE:
                pattern = pattern.refit(_LINK_SHARE / seconds)
            packets, problem = self._run(host, family, address, pattern, timeout)
            if packets.received or not problem:
                break
        if not packets.sent:
            raise TransferError(problem or "interrupted before any echo could come")
        own_seconds = packet_seconds(packets)
        bits, seconds = 8 * (pattern.size + header_bytes(address)), seconds or own_seconds
        # The image patterns are there to find what a queue does to bursts, so for them that is the result.
        own_queue = bool(own_seconds) and pattern.burst == 1 and packets.received < packets.sent
        result |= summarise(packets) | {
            "link_bit_rate": round(bits / seconds) if seconds else None,
            "own_queue": own_queue,
        }
        if own_queue and own_seconds:
            result["advice"] = dict.fromkeys(result["advice"]) | {
                "probe_rate": float(f"{_LINK_SHARE / own_seconds:.2g}")
            }
        if self.stop.is_set():
            result["interrupted"] = True
        if not packets.received:
            late = f"{packets.late} echoes came after --timeout" if packets.late else None
            damaged = f"{packets.corrupted} replies came, but none was an echo" if packets.corrupted else None
            result["error"] = problem or late or damaged or "no echo came back"
        if self.tcp and not self.stop.is_set() and (packets.received or problem):
            result["tcp"] = probe_tcp(family, address, pattern, self.stop)
        if self.tun and packets.received and not self.stop.is_set():
            with connected(family, address) as udp:
                result["tcp_in_udp"] = probe_tunnel(self.tun, udp, pattern, self.stop)
        return result, packets

    def _pilot(
        self, host: Endpoint, family: int, address: SocketAddress, pattern: Pattern
    ) -> tuple[float | None, float | None]:
        """A few packets at once: how long the link takes over one, and the timeout that suits it."""
        for _ in range(_PILOT_TRIES):
            packets, _ = self._run(
                host, family, address, Pattern("pilot", _PILOT_PACKETS, pattern.size, 0), self.timeout
            )
            if len(packets.echoes) != 1:  # one echo shows a host, but no rate
                break
        return packet_seconds(packets), packets.timeout if packets.echoes else self.timeout or USUAL_TIMEOUT

    def _run(
        self, host: Endpoint, family: int, address: SocketAddress, pattern: Pattern, timeout: float | None
    ) -> tuple[PacketLog, str | None]:
        with connected(family, address) as udp:
            return probe_udp(udp, pattern, timeout, self.stop, lambda each: self.on_tick(host, each))


class Log:
    """A file that grows by a line for each result. One that holds something else is never touched."""

    def __init__(self, path: Path, as_csv: bool) -> None:
        self._path, self._as_csv = path, as_csv
        check_writable(path)
        start = ",".join(CSV_COLUMNS) if as_csv else f'{{"version": {PROBE_VERSION}, '
        with write_errors(path):
            if self._has_content():
                with open(path, "rb") as file:
                    if file.read(len(start)) != start.encode():
                        raise StillwireError(f"{path} exists and holds something else, so it is left alone")

    def append(self, result: Result, packets: PacketLog | None) -> None:
        text = io.StringIO()
        with write_errors(self._path):
            if self._as_csv:
                csv.writer(text).writerows([*([] if self._has_content() else [CSV_COLUMNS]), csv_row(result)])
            else:
                trace = {"trace": "".join("01"[lost] for lost in packets.losses)} if packets else {}
                print(json.dumps(result | trace), file=text)
            with open(self._path, "a", encoding="utf-8", newline="") as file:
                file.write(text.getvalue())

    def _has_content(self) -> bool:
        return self._path.is_file() and self._path.stat().st_size > 0
