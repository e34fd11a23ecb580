"""A figure of loss, delay and burst lengths."""

import math
from collections import Counter, deque
from pathlib import Path

from ..common.links.address import Endpoint
from ..common.pictures.plots import new_figure, save_figure
from .packet_log import PacketLog
from .tables import Result

_MAX_ROUNDS, _MAX_POINTS, _STRETCHES = 5000, 3000, 40

Points = list[tuple[float, float]]


class _Series:
    def __init__(self) -> None:
        self.rounds: deque[tuple[float, float, float]] = deque(maxlen=_MAX_ROUNDS)  # seconds, loss, median delay
        self.bursts: Counter[int] = Counter()
        self.losses: Points = []
        self.delays: Points = []


class Plot:
    """One round is drawn packet by packet, several round by round."""

    def __init__(self) -> None:
        self._series: dict[str, _Series] = {}
        self._start: float | None = None

    def add(self, result: Result, packets: PacketLog) -> None:
        series = self._series.setdefault(f"{Endpoint(result['host'], result['port'])} {result['pattern']}", _Series())
        first = packets.sent_at[0]
        self._start = self._start or first
        series.rounds.append(
            (first - self._start, 100 * result["loss"], (result["rtt_ms"] or {}).get("median", math.nan))
        )
        series.bursts.update({int(length): count for length, count in result["burst_lengths"].items()})
        losses, stretch = packets.losses, max(10, packets.sent // _STRETCHES)
        pieces = [(at, losses[at : at + stretch]) for at in range(0, packets.sent, stretch)]
        series.losses = [
            (packets.sent_at[at + len(piece) // 2] - first, 100 * sum(piece) / len(piece)) for at, piece in pieces
        ]
        shown = range(0, packets.sent, max(1, packets.sent // _MAX_POINTS))
        series.delays = [(packets.sent_at[at] - first, 1000 * packets.rtts[at]) for at in shown]

    def save(self, path: Path) -> None:
        if not self._series:
            return
        from matplotlib.ticker import MaxNLocator

        figure = new_figure(13, 3.8)
        loss, delay, bursts = figure.subplots(1, 3)
        by_round = any(len(series.rounds) > 1 for series in self._series.values())
        span = max(series.rounds[-1][0] for series in self._series.values()) if by_round else 0
        unit, scale = ("h", 3600) if span > 7200 else ("min", 60) if span > 180 else ("s", 1)
        width = 0.8 / len(self._series)
        for place, (label, series) in enumerate(self._series.items()):
            losses = [(t / scale, value) for t, value, _ in series.rounds] if by_round else series.losses
            delays = [(t / scale, value) for t, _, value in series.rounds] if by_round else series.delays
            loss.plot(*zip(*losses, strict=True), marker=".", label=label, color=f"C{place}")
            delay.plot(*zip(*delays, strict=True), ".-" if by_round else ".", markersize=4, color=f"C{place}")
            offset = (place + 0.5) * width - 0.4
            bursts.bar(
                [length + offset for length in series.bursts],
                series.bursts.values(),
                width,
                color=f"C{place}",
            )
        loss.set(title="Round-trip loss", xlabel=f"Time ({unit})", ylabel="Lost (%)", ylim=(0, None))
        delay.set(
            title="Median round-trip time" if by_round else "Round-trip time",
            xlabel=f"Time ({unit})",
            ylabel="ms",
            ylim=(0, None),
        )
        bursts.set(title="Loss bursts", xlabel="Packets lost in a row", ylabel="Bursts", ylim=(0, None))
        bursts.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        for axes in (loss, bursts):  # with no loss there is nothing to scale them by
            axes.set_ylim(0, max(1, axes.get_ylim()[1]))
        loss.legend(frameon=False, fontsize=8)
        save_figure(figure, path)
