"""The families of links that do not deliver evenly, for tests and benchmarks."""

import random
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from stillwire.simulation.capacity import Capacity, Chances, Even, Stepped

PACKET_BYTES = 1228
_BUNCHES = 2000


class UnevenLink(NamedTuple):
    name: str
    down: Capacity
    up: Capacity
    rtt: float

    def packets_in(self, seconds: float) -> int:
        return round(seconds * self.down.bit_rate / 8 / PACKET_BYTES)

    def earlier(self, seconds: float) -> "UnevenLink":
        """The same link some time before, as a return visit remembers it."""
        down, up = (
            replace(each, start=(each.start - seconds) % each.period) if isinstance(each, Chances) else each
            for each in (self.down, self.up)
        )
        return self._replace(down=Even(down.bit_rate) if isinstance(down, Stepped) else down, up=up)


def slots(bit_rate: float, slot: float, phase: float) -> Chances:
    return Chances([slot], slot, bit_rate * slot / 8, phase * slot)


def slotted(bit_rate: float, slot: float, rtt: float, phase: float = 0.37) -> UnevenLink:
    name = f"{_rate(bit_rate)} in {1000 * slot:.0f} ms slots"
    return UnevenLink(name, slots(bit_rate, slot, phase), Even(bit_rate), rtt)


def bunched(bit_rate: float, bunch_bytes: int, rtt: float, seed: int = 0) -> UnevenLink:
    rng = random.Random(seed)
    moments = list(accumulate(rng.expovariate(bit_rate / 8 / bunch_bytes) for _ in range(_BUNCHES)))
    name = f"{_rate(bit_rate)}, {bunch_bytes / 1000:.0f} kB at random moments"
    return UnevenLink(name, Chances(moments, moments[-1], bunch_bytes), Even(bit_rate), rtt)


def bunched_back(bit_rate: float, slot: float, rtt: float, phase: float = 0.37) -> UnevenLink:
    name = f"{_rate(bit_rate)}, reports in {1000 * slot:.0f} ms slots"
    return UnevenLink(name, Even(bit_rate), slots(bit_rate, slot, phase), rtt)


def stepped(bit_rate: float, factor: float, rtt: float, size: int) -> UnevenLink:
    """It changes when half of `size` bytes can have come."""
    down = Stepped(bit_rate, factor * bit_rate, 1.5 * rtt + 4 * size / bit_rate)
    return UnevenLink(f"{_rate(bit_rate)}, then {_rate(factor * bit_rate)}", down, Even(bit_rate), rtt)


def recorded(name: str, down: Chances, up: Chances, thinning: int, start: float, rtt: float) -> UnevenLink:
    """Each chance carries 1 / `thinning` of its bytes."""
    thinned = [replace(each, size=each.size / thinning, start=start % each.period) for each in (down, up)]
    return UnevenLink(name + (f" / {thinning}" if thinning > 1 else ""), thinned[0], thinned[1], rtt)


def _rate(bit_rate: float) -> str:
    return f"{bit_rate / 1e6:.3g} Mbit/s" if bit_rate >= 1e6 else f"{bit_rate / 1000:.0f} kbit/s"
