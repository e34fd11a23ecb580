"""Running a pattern against a UDP echo port. Plain blocking code, since event-loop timers are too coarse."""

import errno
import math
import select
import socket
import threading
import time
from collections.abc import Callable

from ..common.errors import TransferError, reason
from ..common.links.udp import connected_socket
from ..common.system import datagrams
from ..common.system.datagrams import SocketAddress
from .packet_log import PacketLog
from .patterns import Pattern

TICK_SECONDS = 0.1
_LINGER_SECONDS = 0.2  # after the last echo, for duplicates
_OWN_FAULTS = (errno.ENOBUFS, errno.EAGAIN, errno.EPERM)


def connected(family: int, address: SocketAddress) -> socket.socket:
    try:
        return connected_socket(family, address)
    except OSError as error:
        raise TransferError(reason(error).lower()) from None


def probe_udp(
    udp: socket.socket,
    pattern: Pattern,
    timeout: float | None,
    stop: threading.Event,
    on_tick: Callable[[PacketLog], None],
) -> tuple[PacketLog, str | None]:
    """The run's log, and the system's reason if the host turned out to be unreachable."""
    datagrams.report_arrival_times(udp)
    packets, problem = PacketLog(pattern.size, timeout), None
    start = next_tick = time.perf_counter()
    end = float("inf")
    while (now := time.perf_counter()) < end and not stop.is_set() and not (problem and not packets.received):
        sending = packets.sent < pattern.count
        due = start + pattern.departure(packets.sent) if sending else end
        try:
            if sending and now >= due:
                _send(udp, packets, due)
            else:
                select.select([udp], [], [], max(0.0, min(due, next_tick) - now))
            _collect(udp, packets)
        except OSError as error:
            problem = reason(error).lower()
            if error.errno in datagrams.TOO_LARGE:
                break
        if packets.sent == pattern.count:
            whole = packets.received + packets.late == packets.sent
            # While late echoes still come, a queue is draining, and the next run must not meet it.
            since = max(packets.sent_at[-1], packets.last_echo_at if packets.late else -math.inf)
            end = packets.last_echo_at + _LINGER_SECONDS if whole else since + packets.timeout
        if now >= next_tick:
            next_tick = now + TICK_SECONDS
            on_tick(packets)
    if stop.is_set():
        packets.forget_undecided(time.perf_counter())
    packets.buffer_drops = datagrams.buffer_drops(udp)
    return packets, problem


def _send(udp: socket.socket, packets: PacketLog, due: float) -> None:
    payload = packets.payload(packets.sent)
    select.select([], [udp], [], 1.0)  # wait for room rather than drop it ourselves
    packets.on_sent(time.perf_counter(), due)
    try:
        udp.send(payload)
    except OSError as error:
        packets.send_errors += 1
        if error.errno not in _OWN_FAULTS:
            raise


def _collect(udp: socket.socket, packets: PacketLog) -> None:
    for _ in range(1024):  # bounded, so that a flood cannot stop the clock
        try:
            arrival = datagrams.receive(udp)
        except BlockingIOError:
            return
        packets.on_echo(arrival.datagram, time.perf_counter() - arrival.waited)
