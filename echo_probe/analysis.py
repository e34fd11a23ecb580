"""Statistics of a run, as the JSON fields of docs/probe.md."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ..common.protection.traces import burst_lengths
from ..common.spec import MAX_LOSS
from .packet_log import PacketLog

MAX_INTERLEAVING = 8
ACCEPTABLE_FAILURE = 0.05
_Z_95 = 1.96
_BATCHES = 20


def unrecoverable(losses: Sequence[bool], factor: int) -> int:
    """Packets in whole interleaving sets of which every one was lost (Su and Wah, equations 2 and 3)."""
    return factor * sum(all(losses[at : at + factor]) for at in range(0, len(losses) - factor + 1, factor))


def transition_chances(losses: Sequence[bool]) -> tuple[float | None, float | None]:
    """From arrival to loss and back; None for a state that was never left or entered."""
    steps = Counter(pairwise(losses))

    def leaving(state: bool) -> float | None:
        visits = steps[state, False] + steps[state, True]
        return steps[state, not state] / visits if visits else None

    return leaving(False), leaving(True)


def loss_interval(losses: Sequence[bool]) -> tuple[float, float]:
    """Wilson's 95% interval, on as many independent packets as these clustered ones are worth.

    Clustering is judged both by the Markov fit and by the spread between stretches of the
    run, which also sees slow drifts; the worse of the two counts.
    """
    count, rate = len(losses), sum(losses) / len(losses)
    inflation = 1.0
    fail, recover = transition_chances(losses)
    if 0 < rate < 1:
        inflation = max(1.0, 2 / max((fail or 0) + (recover or 0), 2 / count) - 1)
        if (length := count // _BATCHES) >= 10:
            rates = [sum(losses[at * length : (at + 1) * length]) / length for at in range(_BATCHES)]
            inflation = max(inflation, length * statistics.variance(rates) / (rate * (1 - rate)))
    spread = _Z_95**2 * inflation / count
    centre, half = rate + spread / 2, math.sqrt(spread * rate * (1 - rate) + spread**2 / 4)
    return max(0.0, min(rate, (centre - half) / (1 + spread))), min(1.0, max(rate, (centre + half) / (1 + spread)))


def delay_figures(delays: Sequence[float]) -> tuple[dict[str, float] | None, float | None]:
    """In milliseconds: the spread of delays, and jitter, the mean change from one to the next."""
    if not delays:
        return None, None
    ordered = sorted(delays)
    spread = {
        "min": ordered[0],
        "median": statistics.median(ordered),
        "p95": ordered[math.ceil(0.95 * len(ordered)) - 1],
        "max": ordered[-1],
    }
    jitter = _ms(statistics.fmean(abs(b - a) for a, b in pairwise(delays))) if len(delays) > 1 else None
    return {name: _ms(value) for name, value in spread.items()}, jitter


def summarise(packets: PacketLog) -> dict[str, Any]:
    losses = packets.losses
    sent, lost, bursts = len(losses), sum(losses), burst_lengths(losses)
    loss, mean_burst = lost / sent, lost / len(bursts) if bursts else 0.0
    failures = {factor: unrecoverable(losses, factor) for factor in range(1, MAX_INTERLEAVING + 1)}
    fail, recover = transition_chances(losses)
    rtt, jitter = delay_figures([rtt for rtt in packets.rtts if not math.isnan(rtt)])
    factor = next((i for i, count in failures.items() if i <= sent and count / sent < ACCEPTABLE_FAILURE), None)
    return {
        "sent": sent,
        "received": sent - lost,
        "lost": lost,
        "duplicated": packets.duplicated,
        "reordered": packets.reordered,
        "late": packets.late,
        "corrupted": packets.corrupted,
        "loss": loss,
        "loss_interval": list(loss_interval(losses)),
        "mean_burst": mean_burst,
        "burst_lengths": {str(length): count for length, count in sorted(Counter(bursts).items())},
        "pr_fail": {str(i): count / sent for i, count in failures.items()},
        "pr_fail_given_loss": {str(i): count / lost if lost else 0.0 for i, count in failures.items()},
        "markov": {"arrival_to_loss": fail, "loss_to_arrival": recover},
        "rtt_ms": rtt,
        "jitter_ms": jitter,
        "timer_error_ms": {
            "mean": _ms(statistics.fmean(packets.timer_errors)),
            "max": _ms(max(packets.timer_errors)),
        },
        "local_drops": packets.buffer_drops,
        "send_errors": packets.send_errors,
        "advice": {
            "interleaving": factor,
            "loss": round(min(loss, MAX_LOSS), 3),
            "burst": round(max(1.0, mean_burst), 2),
        },
    }


def _ms(seconds: float) -> float:
    return round(1000 * seconds, 3)
