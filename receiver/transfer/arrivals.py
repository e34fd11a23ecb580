"""Which of a transfer's sequence numbers have come, and which can be given up. No I/O."""

from collections import OrderedDict
from itertools import takewhile

_REMEMBERED_HOLES = 1024
_REORDERING_MARGIN = 1.25
_OUTAGE_PACKETS = 12  # a longer run of losses says nothing of the loss to expect


class Arrivals:
    def __init__(self, now: float) -> None:
        self.seen: set[int] = set()
        self.count = 0
        self.reached, self.reached_at = 0, now  # one more than the highest seen, and when that came
        self.reordering = 0.0  # how long a hole may still fill by itself
        self._flushed = self._lost_in_outages = 0
        self._holes: OrderedDict[int, float] = OrderedDict()  # when each was noticed

    @property
    def lost(self) -> int:
        return max(0, self.reached - self.count)

    @property
    def scattered_losses(self) -> int:
        return max(0, self.lost - self._lost_in_outages)

    def add(self, sequence: int, now: float) -> bool:
        """Whether it opens a hole."""
        self.seen.add(sequence)
        self.count += 1
        if (skipped := sequence - self.reached) < 0:
            if (noticed_at := self._holes.pop(sequence, None)) is not None:
                self.reordering = max(self.reordering, _REORDERING_MARGIN * (now - noticed_at))
            return False
        for hole in range(max(self.reached, sequence - _REMEMBERED_HOLES), sequence):
            self._holes[hole] = now
            if len(self._holes) > _REMEMBERED_HOLES:
                self._holes.popitem(last=False)
        self._lost_in_outages += skipped if skipped > _OUTAGE_PACKETS else 0
        self.reached, self.reached_at = sequence + 1, now
        return skipped > 0

    def forget_the_old(self) -> None:
        """For a transfer without end."""
        if len(self.seen) > 4 * _REMEMBERED_HOLES:
            self.seen = {sequence for sequence in self.seen if sequence > self.reached - 2 * _REMEMBERED_HOLES}

    def flush(self, sent_until: int) -> None:
        """A status has come that left after all packets below `sent_until`."""
        self._flushed = max(self._flushed, sent_until)

    def settled(self, now: float) -> int:
        """Each sequence number below this has arrived or is lost."""
        return min(self.in_doubt(now), default=max(self.reached, self._flushed))

    def in_doubt(self, now: float) -> list[int]:
        """The holes that may still fill by themselves."""
        recent = takewhile(lambda hole: now - hole[1] < self.reordering, reversed(self._holes.items()))
        return [sequence for sequence, _ in recent]
