"""Timing a pattern's bytes through TCP."""

import os
import select
import socket
import threading
import time
from array import array
from contextlib import suppress
from typing import Any

from ..common.errors import reason
from ..common.system.datagrams import SocketAddress
from ..common.system.sockets import retransmissions
from .analysis import delay_figures
from .patterns import Pattern
from .udp import TICK_SECONDS

PATIENCE_SECONDS = 30.0  # TCP may stall this long on a route that still works


def probe_tcp(family: int, address: SocketAddress, pattern: Pattern, stop: threading.Event) -> dict[str, Any]:
    try:
        with socket.socket(family, socket.SOCK_STREAM) as tcp:
            connect_seconds = connect(tcp, address, stop)
            return {"connect_ms": round(1000 * connect_seconds, 3), **time_stream(tcp, tcp, pattern, stop)}
    except OSError as error:
        return {"error": reason(error).lower()}


def connect(tcp: socket.socket, address: SocketAddress, stop: threading.Event) -> float:
    started = time.perf_counter()
    tcp.setblocking(False)
    with suppress(BlockingIOError):
        tcp.connect(address)
    while not any(select.select([], [tcp], [tcp], TICK_SECONDS)):  # Windows reports a failure as an exception
        _check(stop, started)
    if code := tcp.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))
    return time.perf_counter() - started


def time_stream(out: socket.socket, back: socket.socket, pattern: Pattern, stop: threading.Event) -> dict[str, Any]:
    """Each message's delay runs from when the pattern sends it to when its last byte is read from `back`."""
    out.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    message, size = os.urandom(pattern.size), pattern.size
    delays, written, read = array("d"), 0, 0
    start = progress_at = time.perf_counter()
    failure = {}
    try:
        while len(delays) < pattern.count:
            now = time.perf_counter()
            due = start + pattern.departure(written // size) if written < pattern.count * size else float("inf")
            wait = TICK_SECONDS if due <= now else min(TICK_SECONDS, due - now)
            readable, writable, _ = select.select([back], [out] if due <= now else [], [], wait)
            if read == written:
                progress_at = now
            if writable:
                written += out.send(message[written % size :])
            if readable:
                if not (count := len(back.recv(1 << 16))):
                    raise ConnectionError("the connection closed early")
                read, progress_at = min(read + count, written), time.perf_counter()
                delays.extend(progress_at - start - pattern.departure(at) for at in range(len(delays), read // size))
            _check(stop, progress_at)
    except OSError as error:
        failure = {"error": reason(error).lower()}
    delay, jitter = delay_figures(delays)
    return {
        "messages": len(delays),
        "total_ms": round(1000 * (time.perf_counter() - start), 3),
        "delay_ms": delay,
        "jitter_ms": jitter,
        "retransmissions": retransmissions(out),
        **failure,
    }


def _check(stop: threading.Event, since: float) -> None:
    if stop.is_set():
        raise InterruptedError("interrupted")
    if time.perf_counter() - since > PATIENCE_SECONDS:
        raise TimeoutError(f"no progress for {PATIENCE_SECONDS:g} s")
