"""How many descriptions to use (thesis, 4.6.3). Two cost less, but only four outlast a run of losses."""

from collections import deque

from ...protection.channel import Channel
from ...spec import Spec

_CHOICE_SECONDS, _MEMORY_SECONDS = 0.5, 4.0
_LEAST_ARRIVALS, _REMEMBERED_ARRIVALS = 20.0, 300
_NOTABLE_SHARE = 0.12  # of packets lost in runs; below it, four cost more than they save


def planned_descriptions(spec: Spec, channel: Channel | None = None) -> int:
    """With no way back: as asked, or from the loss that is expected."""
    if (asked := spec.scheme_options()["descriptions"]) != "auto":
        return int(asked)
    channel = channel or Channel(spec.loss, spec.burst)
    return 4 if channel.loss * (1 - channel.transitions[1] ** 2) > _NOTABLE_SHARE else 2


def planned_loss(spec: Spec, channel: Channel | None = None) -> float:
    """The chance that a packet is lost when the one before it arrives."""
    return (channel or Channel(spec.loss, spec.burst)).transitions[0]


class DescriptionChooser:
    """From loss reports, twice a second."""

    def __init__(self, spec: Spec) -> None:
        asked = spec.scheme_options()["descriptions"]
        self._is_free, self.descriptions = asked == "auto", 2 if asked == "auto" else int(asked)
        self._reports: deque[tuple[float, int, int]] = deque()
        self._chosen_at = float("-inf")
        self._runs, self._arrivals = 0.0, _LEAST_ARRIVALS

    @property
    def loss(self) -> float:
        """As `planned_loss`."""
        return min(1.0, self._runs / max(self._arrivals, _LEAST_ARRIVALS))

    def on_report(self, received: int, lost: int, now: float) -> None:
        """Since the last one. A client reports each new hole at once, so `lost` is one run."""
        kept = (1 - 1 / _REMEMBERED_ARRIVALS) ** received
        self._runs, self._arrivals = kept * self._runs + (lost > 0), kept * self._arrivals + received
        self._reports.append((now, received + lost, lost if lost > 1 else 0))
        while now - self._reports[0][0] > _MEMORY_SECONDS:
            self._reports.popleft()
        if self._is_free and now >= self._chosen_at + _CHOICE_SECONDS:
            packets, in_runs = (sum(report[field] for report in self._reports) for field in (1, 2))
            self.descriptions, self._chosen_at = 4 if in_runs > _NOTABLE_SHARE * packets else 2, now
