"""What became of each packet, for the viewer."""

from collections.abc import Callable
from typing import Any

from ...common.wire.packet import Received
from ..transfer.download import Download

_MAX_CELLS = 1200

Packets = Received | Download  # a download, if its picture comes as a stream


def progress(packets: Packets) -> tuple[int, int]:
    """How much has come and how much is needed, in packets or in bytes."""
    if isinstance(packets, Received):
        return len(packets.payloads), packets.needed
    stream = packets.assembly.stream if packets.assembly else None
    return (stream.size, stream.length) if stream else (0, 0)


def packet_map(packets: Packets, complete: bool) -> dict[str, Any]:
    """A letter for each packet: Source or Extra received, Lost, Repaired, or Waiting. Long runs are sampled."""
    return _of_packets(packets, complete) if isinstance(packets, Received) else _of_stream(packets, complete)


def _of_packets(received: Received, complete: bool) -> dict[str, Any]:
    needed, have = received.needed, received.payloads
    first, last = min(have), max(have)
    start = 0 if first < 2 * needed + 64 else first  # a listener may have joined late

    def letter(number: int) -> str:
        if number in have:
            return "S" if number < needed else "E"
        return "R" if complete and number < needed else "L" if number < last else "W"

    return {
        "needed": needed,
        "received": len(have),
        "lost": last + 1 - start - len(have),
        "repaired": needed - sum(number < needed for number in have) if complete else 0,
        "cells": _cells(letter, range(start, max(last + 1, start + needed))),
    }


def _of_stream(download: Download, complete: bool) -> dict[str, Any]:
    arrivals, (have, needed) = download.arrivals, progress(download)

    def letter(sequence: int) -> str:
        if sequence in arrivals.seen:
            return "E" if sequence in download.repairs else "S"
        return "W" if sequence >= arrivals.reached else "R" if complete else "L"

    to_come = -(-(needed - have) // download.query.spec.packet_size)
    return {
        "needed": needed,
        "received": len(arrivals.seen),
        "lost": arrivals.lost,
        "repaired": arrivals.lost if complete else 0,
        "cells": _cells(letter, range(arrivals.reached + to_come)),
    }


def _cells(letter: Callable[[int], str], span: range) -> str:
    return "".join(map(letter, span[:: max(1, -(-len(span) // _MAX_CELLS))]))
