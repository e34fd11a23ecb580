"""Running a pattern against a UDP echo port. Plain blocking code, since event-loop timers are too coarse."""

import errno
import select
import socket
import threading
import time
from collections.abc import Callable

from stillwire.common.errors import TransferError, reason
from stillwire.common.links.address import SocketAddress, udp_socket
from stillwire.common.system import datagrams
from stillwire.echo_probe.packet_log import Ledger
from stillwire.echo_probe.patterns import Pattern

TICK_SECONDS = 0.1
_LINGER_SECONDS = 0.2  # after the last echo, for duplicates
_OWN_FAULTS = (errno.ENOBUFS, errno.EAGAIN, errno.EPERM)


def connected(family: int, address: SocketAddress) -> socket.socket:
    udp = udp_socket(family)
    try:
        udp.connect(address)
    except OSError as error:
        udp.close()
        raise TransferError(reason(error).lower()) from None
    return udp


def probe_udp(
    udp: socket.socket,
    pattern: Pattern,
    timeout: float,
    stop: threading.Event,
    on_tick: Callable[[Ledger], None],
) -> tuple[Ledger, str | None]:
    """The run's ledger, and the system's reason if the host turned out to be unreachable."""
    datagrams.report_arrival_times(udp)
    ledger, problem = Ledger(pattern.size, timeout), None
    start = next_tick = time.perf_counter()
    end = float("inf")
    while (now := time.perf_counter()) < end and not stop.is_set() and not (problem and not ledger.received):
        sending = ledger.sent < pattern.count
        due = start + pattern.departure(ledger.sent) if sending else end
        try:
            if sending and now >= due:
                _send(udp, ledger, due)
            else:
                select.select([udp], [], [], max(0.0, min(due, next_tick) - now))
            _collect(udp, ledger)
        except OSError as error:
            problem = reason(error).lower()
            if error.errno == errno.EMSGSIZE:
                break
        if ledger.sent == pattern.count:
            whole = ledger.received == ledger.sent
            end = min(end, time.perf_counter() + _LINGER_SECONDS if whole else ledger.sent_at[-1] + timeout)
        if now >= next_tick:
            next_tick = now + TICK_SECONDS
            on_tick(ledger)
    if stop.is_set():
        ledger.forget_undecided(time.perf_counter())
    ledger.buffer_drops = datagrams.buffer_drops(udp)
    return ledger, problem


def _send(udp: socket.socket, ledger: Ledger, due: float) -> None:
    payload = ledger.payload(ledger.sent)
    select.select([], [udp], [], 1.0)  # wait for room rather than drop it ourselves
    ledger.on_sent(time.perf_counter(), due)
    try:
        udp.send(payload)
    except OSError as error:
        ledger.send_errors += 1
        if error.errno not in _OWN_FAULTS:
            raise


def _collect(udp: socket.socket, ledger: Ledger) -> None:
    for _ in range(1024):  # bounded, so that a flood cannot stop the clock
        try:
            data, ancillary, _, _ = udp.recvmsg(datagrams.MAX_DATAGRAM, datagrams.ANCILLARY_BYTES)
        except BlockingIOError:
            return
        ledger.on_echo(data, time.perf_counter() - datagrams.time_in_buffer(ancillary))
