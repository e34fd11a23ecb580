"""When a marker is worth its bytes, and its place in the queue. No I/O."""

import math
from collections.abc import Iterator

from .flow import Flow
from .path_model import PathModel

_NOTABLE_LOSS = 0.04
_MOST_COPIES, _PACKETS_FOR_A_COPY, _CHANCE_ALL_LOST = 4, 16, 0.02
_OVERDUE_RTTS, _OVERDUE_SECONDS = 1.1, 0.01
_FIRST_PAUSE_RTTS, _LONGEST_PAUSE, _UNTIMED_PAUSE_RTTS, _UNTIMED_PAUSE = 1 / 8, 0.4, 2, 2.0
_MOST_DOUBLINGS, _MOST_BET = 3, 6


def behind_the_tail(flow: Flow, path: PathModel, rate: float, now: float) -> Iterator[bytes]:
    """Where loss is likely, they save the round trip in which a lost tail would be missed."""
    loss = flow.random_loss.estimate.rate
    if loss > _NOTABLE_LOSS and flow.flight and flow.marked_until != flow.next_sequence:
        affordable = 1 + int(rate * path.min_rtt / flow.packet_bytes / _PACKETS_FOR_A_COPY)
        if marker := flow.marker(now):
            yield from [marker] * min(math.ceil(math.log(_CHANCE_ALL_LOST, loss)), affordable, _MOST_COPIES)


def is_owed(flow: Flow, path: PathModel, is_suspect: bool, now: float) -> bool:
    """Ever less often: to a client that has gone quiet without a packet that it should have had by now, or sooner
    if the last packets may well have overflowed the queue."""
    if not flow.flight:
        return False
    is_overdue = flow.is_quiet and now - flow.flight[0].sent_at > _overdue_seconds(path)
    # Until the path is timed, it may be far slower than the client remembers.
    first, longest = (_FIRST_PAUSE_RTTS, _LONGEST_PAUSE) if path.is_timed else (_UNTIMED_PAUSE_RTTS, _UNTIMED_PAUSE)
    pause = min(first * path.smoothed_rtt * 2 ** min(flow.markers_in_a_row, 16), max(path.smoothed_rtt, longest))
    return (is_overdue or is_suspect) and now - max(flow.marked_at, flow.flight[-1].sent_at) > pause


def overdue_until(flow: Flow, path: PathModel, overtaken_at: float, is_even: bool, now: float) -> int:
    """The sequence number below which packets count as lost without a marker.

    Another flow's packet that left at `overtaken_at` has arrived, which serves as one. Silence serves for a version 1
    client, which does not report what a marker tells it, and as a bet on the last few packets over an even, lossy link.
    """
    overdue = overtaken_at - _OVERDUE_SECONDS
    is_worth_a_bet = is_even and flow.random_loss.estimate.rate > _NOTABLE_LOSS and len(flow.flight) <= _MOST_BET
    if flow.is_quiet and (
        not flow.latest.acknowledgement or (is_worth_a_bet and (flow.latest.received > 1 or flow.is_bulk))
    ):
        wait = _overdue_seconds(path) + 2 * flow.latest.gap
        overdue = max(overdue, now - wait * 2 ** min(flow.expiries, _MOST_DOUBLINGS))
    return next((packet.sequence for packet in flow.flight if packet.sent_at >= overdue), flow.next_sequence)


def _overdue_seconds(path: PathModel) -> float:
    return _OVERDUE_RTTS * path.smoothed_rtt + _OVERDUE_SECONDS
