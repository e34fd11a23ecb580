"""When a client's next request is due. No I/O.

Reports cost bytes, and on a half-duplex link time too. So every interval here is measured in
the link's own terms: its round trip, and the time that it takes over a full packet.
"""

import math
from collections import deque
from typing import TYPE_CHECKING

from ...common.wire.overlap import BULK_REPORT_PACKETS
from ...common.wire.segments import packets_per_report

if TYPE_CHECKING:
    from .route import Route

_LOSSY_PACKETS, _MOST_PACKETS = 2, 16  # between reports
_LEAST_SPACING, _SPACING_RTTS = 0.004, 1 / 8
_SILENT_PACKETS, _SILENT_RTTS = 2.5, 1 / 32
_LEAST_REPEAT, _BACK_OFF, _LONGEST_REPEAT = 0.015, 1.5, 0.25
_BULK_RTTS, _BULK_LULLS = 1.5, 1.3
_LONGEST_FIRST_REPEAT = 5.0
_NOTABLE_LOSS = 0.005


class ReportTimer:
    says_done = True

    def __init__(self, route: "Route", packet_size: int, expects_loss: bool, now: float, is_bulk: bool = False) -> None:
        self.due, self.is_bulk = now, is_bulk
        self._route, self._packet_size = route, packet_size
        self._lossy = expects_loss or route.loss > _NOTABLE_LOSS
        self._reported_at = self._arrived_at = -math.inf
        self._pressing_at = math.inf
        self._unreported = self._pause = self._least_pause = 0.0
        self._intervals: deque[float] = deque(maxlen=8)

    def postpones(self, now: float) -> bool:
        """A lull is no news while other transfers fill the link: this one may only be waiting for its turn."""
        patient_until = max(self._reported_at, self._arrived_at) + _BULK_LULLS * self._silence
        is_lull = self.is_bulk and self._unreported < BULK_REPORT_PACKETS - 0.5 and self._pressing_at > now
        if waits := is_lull and now < (due := min(self._busy_until, patient_until)):
            self.due = due
        return waits

    def on_report(self, now: float) -> None:
        """It is repeated, ever less often, until something arrives."""
        route, silence = self._route, self._silence
        if self.is_bulk and self._pause and route.heard_at and now >= self._busy_until:
            silence, self._pause = silence / 2, 0.0  # the others no longer fill the link while this one waits
        longest = max(_LONGEST_REPEAT, route.rtt / 2, silence, self._least_pause)
        if route.heard_at is None:  # the link may not be what it was
            longest = max(longest, _LONGEST_FIRST_REPEAT)
        # A lull is likelier the link's own than a lost report, unless it is even and loses packets.
        least = _LEAST_REPEAT if self._lossy and route.spacing.is_even else max(_LEAST_REPEAT, route.rtt / 2)
        self._pause = min(max(_BACK_OFF * self._pause, least, silence, self._least_pause), longest)
        self.due, self._reported_at, self._pressing_at, self._unreported = now + self._pause, now, math.inf, 0.0

    def on_packet(self, size: int, hole_settles_at: float | None, now: float) -> None:
        self._intervals.append(now - self._arrived_at)
        self._arrived_at, self._pause, self._least_pause = now, 0.0, 0.0
        self._unreported += size / self._packet_size
        self._lossy |= hole_settles_at is not None
        spacing = self._route.seconds_for(self._packet_size)
        if self._unreported > _MOST_PACKETS - 1:
            self.hurry(now)
        elif self.is_bulk:
            self._unreported += hole_settles_at is not None
            self.due = now + self._silence * (self._unreported < BULK_REPORT_PACKETS - 0.5)
        else:
            earliest = self._reported_at + max(_LEAST_SPACING, _SPACING_RTTS * self._route.rtt)
            if hole_settles_at is not None:
                self.hurry(max(hole_settles_at, earliest))
            if self._unreported > (_LOSSY_PACKETS if self._lossy else packets_per_report(spacing)) - 0.5:
                self.hurry(max(now, earliest))
            self.due = min(self._pressing_at, now + max(_LEAST_SPACING, self._silence))

    def on_status(self, now: float) -> None:
        """The link is never the sender's alone."""

    def on_wait(self, idle_seconds: float, now: float) -> None:
        self._least_pause = max(_LONGEST_REPEAT, _BACK_OFF * self._route.rtt, self._silence)
        self.due = min(self._pressing_at, now + max(self._least_pause, idle_seconds))

    def on_marker(self, is_news: bool, now: float) -> None:
        """News of it is hurried, like any other."""

    def hurry(self, due: float) -> None:
        self._pressing_at = min(self._pressing_at, due)
        self.due, self._pause = min(self.due, due), 0.0

    @property
    def _busy_until(self) -> float:
        return (self._route.heard_at or -math.inf) + _SILENT_PACKETS * self._route.seconds_for(self._packet_size)

    @property
    def _silence(self) -> float:
        """A lull this long is news."""
        spacing = self._route.seconds_for(self._packet_size)
        if self.is_bulk:  # the others' packets come in between
            return _BULK_RTTS * self._route.rtt + _SILENT_PACKETS * spacing
        if not spacing or self._route.spacing.is_rough:
            return min(_SILENT_PACKETS * spacing or math.inf, self._route.rtt / 4)
        if not (self._lossy and self._route.spacing.is_even) and len(self._intervals) == self._intervals.maxlen:
            # The sender may be slower than the link. But after a loss, it may also have been waiting for this timer.
            longest = self._route.rtt / 2 if self._lossy else math.inf
            spacing = max(spacing, min(sorted(self._intervals)[-3], longest))
        return max(_SILENT_PACKETS * spacing, _SILENT_RTTS * self._route.rtt)
