"""Probe results as text and as CSV."""

from typing import Any

from ..common.links.address import Endpoint
from ..common.text import csv_cell
from .analysis import ACCEPTABLE_FAILURE, MAX_INTERLEAVING

Result = dict[str, Any]

_COUNTS = ("sent", "received", "lost", "duplicated", "reordered", "late", "corrupted")
_SPREAD = ("min", "median", "p95", "max")
_FACTORS = [str(factor) for factor in range(1, MAX_INTERLEAVING + 1)]
_TCP_LABELS = {"tcp": "TCP echo", "tcp_in_udp": "TCP in UDP"}
CSV_COLUMNS = (
    *("version", "time", "host", "port", "round", "pattern", "size_bytes", *_COUNTS),
    *("loss", "loss_interval.0", "loss_interval.1", "mean_burst"),
    *(f"rtt_ms.{name}" for name in _SPREAD),
    "jitter_ms",
    *(f"{name}.{factor}" for name in ("pr_fail", "pr_fail_given_loss") for factor in _FACTORS),
    *("markov.arrival_to_loss", "markov.loss_to_arrival", "timer_error_ms.max", "local_drops", "send_errors"),
    *(
        f"{kind}.{name}"
        for kind in _TCP_LABELS
        for name in ("total_ms", "delay_ms.median", "jitter_ms", "retransmissions")
    ),
    "error",
)


def csv_row(result: Result) -> list[Any]:
    def lookup(column: str) -> Any:
        value: Any = result
        for key in column.split("."):
            value = value[int(key)] if isinstance(value, list) else (value or {}).get(key)
        return value

    return [csv_cell(lookup(column)) for column in CSV_COLUMNS]


def full_table(result: Result) -> str:
    low, high = result["loss_interval"]
    markov, timer = result["markov"], result["timer_error_ms"]
    bursts = list(result["burst_lengths"].items())
    spread = ", ".join(f"{count} of length {length}" for length, count in bursts[:6])
    more = f", up to {bursts[-1][0]}" if len(bursts) > 6 else ""
    rows = [
        ("packets", ", ".join(f"{result[name]} {name}" for name in _COUNTS)),
        ("round-trip loss", f"{result['loss']:.1%}  (95% interval {low:.1%} to {high:.1%})"),
        ("round-trip time", _delays(result["rtt_ms"], result["jitter_ms"])),
        ("loss bursts", f"mean {result['mean_burst']:.2f}: {spread}{more}" if bursts else "none"),
        (
            "Markov model",
            f"P(loss after arrival) {_chance(markov['arrival_to_loss'])}, "
            f"P(arrival after loss) {_chance(markov['loss_to_arrival'])}",
        ),
        ("interleaving i", "".join(f"{factor:>7}" for factor in _FACTORS)),
        ("Pr(fail | i)", "".join(f"{value:7.1%}" for value in result["pr_fail"].values())),
        ("Pr(fail | loss, i)", "".join(f"{value:7.1%}" for value in result["pr_fail_given_loss"].values())),
        ("timer error", f"mean {timer['mean']:.3f} ms, max {timer['max']:.3f} ms"),
        *((label, tcp_text(result[kind])) for kind, label in _TCP_LABELS.items() if kind in result),
    ]
    if result["link_bit_rate"]:
        rows.append(("link rate", f"about {result['link_bit_rate']:,} bit/s, the slower way, IP headers included"))
    rows.append(("advice", _advice(result)))
    if result["lost"] and not result["own_queue"]:
        rows.append(("", "(both directions together: one way loses this much at most)"))
    title = (
        f"{Endpoint(result['host'], result['port'])}, pattern {result['pattern']}, {result['size_bytes']}-byte packets"
    )
    return "\n".join([title, *(f"  {label:<20}{text}" for label, text in rows)])


def _advice(result: Result) -> str:
    advice = result["advice"]
    if result["own_queue"]:
        return f"none: probe again with --rate {advice['probe_rate']:g}"
    factor = advice["interleaving"]
    interleaving = f"interleave by {factor} to" if factor else f"no interleaving up to {MAX_INTERLEAVING} will"
    return (
        f"send with --loss {100 * advice['loss']:g}% --burst {advice['burst']:g}; "
        f"{interleaving} keep Pr(fail) under {ACCEPTABLE_FAILURE:.0%}"
    )


BRIEF_HEADER = (
    f"{'time':<21}{'pattern':<10}{'sent':>7}{'round-trip loss':>17}{'burst':>7}"
    f"{'median ms':>11}{'p95 ms':>9}{'jitter ms':>11}  host"
)


def brief_line(result: Result) -> str:
    rtt = result["rtt_ms"] or {}
    times = "".join(
        f"{_time(value):>{width}}"
        for value, width in ((rtt.get("median"), 11), (rtt.get("p95"), 9), (result["jitter_ms"], 11))
    )
    line = f"{result['time']:<21}{result['pattern']:<10}{result['sent']:>7}"
    line += f"{result['loss']:>17.1%}{result['mean_burst']:>7.2f}{times}"
    others = (f"  {label}: {tcp_text(result[kind])}" for kind, label in _TCP_LABELS.items() if kind in result)
    return "\n".join([f"{line}  {Endpoint(result['host'], result['port'])}", *others])


def own_faults(result: Result) -> str | None:
    if result["own_queue"]:
        return (
            f"this loss is the probe's own: it sent faster than the link's {result['link_bit_rate']:,} bit/s. "
            f"Use --rate {result['advice']['probe_rate']:g}, or leave --rate out"
        )
    dropped, unsent = result["local_drops"] or 0, result["send_errors"]
    if not dropped and not unsent:
        return None
    return f"some loss is this machine's own: {dropped} echoes overflowed its buffer, {unsent} packets were not sent"


def _time(milliseconds: float | None) -> str:
    return "-" if milliseconds is None else f"{milliseconds:.2f}"


def _chance(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.3f}"


def _delays(spread: dict[str, float] | None, jitter: float | None) -> str:
    return (
        ", ".join([*(f"{name} {_time(spread[name])}" for name in _SPREAD), f"jitter {_time(jitter)} ms"])
        if spread
        else "none"
    )


def tcp_text(result: Result) -> str:
    parts = []
    if result.get("delay_ms"):
        parts.append(f"{_delays(result['delay_ms'], result['jitter_ms'])}; all in {result['total_ms']:.0f} ms")
        if result["retransmissions"] is not None:
            parts.append(f"{result['retransmissions']} retransmissions")
    return "; ".join([*parts, *([f"failed: {result['error']}"] if "error" in result else [])])
