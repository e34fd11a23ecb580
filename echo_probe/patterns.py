"""When a probe's packets leave."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

USUAL_COUNT, USUAL_RATE, IMAGE_PACKETS = 100, 50, 64
_FEWEST, _LONGEST_SECONDS = 10, 60
_REST_SECONDS = 0.25  # between pictures, for queues to empty


@dataclass(frozen=True)
class Pattern:
    name: str
    count: int
    size: int
    gap: float  # seconds from one burst to the next
    burst: int = 1
    group: int = 0  # packets after which there is a rest; 0 for none
    refit: "Callable[[float], Pattern] | None" = None  # makes it again for a slower rate, where the user set none

    def departure(self, sequence: int) -> float:
        if not self.group:
            return sequence // self.burst * self.gap
        picture, within = divmod(sequence, self.group)
        return picture * (self.group // self.burst * self.gap + _REST_SECONDS) + within // self.burst * self.gap


def periodic(count: int, size: int, rate: float) -> Pattern:
    return Pattern("periodic", count, size, 1 / rate)


def fitting(count: int | None, duration: float | None, size: int, rate: float = USUAL_RATE) -> Pattern:
    """Periodic. On a slow link, with no count or duration given, it is also shorter."""
    if duration is not None:
        packets = math.ceil(duration * rate - 1e-9)
    else:
        packets = min(USUAL_COUNT, max(_FEWEST, round(_LONGEST_SECONDS * rate))) if count is None else count
    return replace(periodic(packets, size, rate), refit=partial(fitting, count, duration, size))


def image_like(count: int, size: int, burst: int = 16, gap_ms: int = 20) -> Pattern:
    """Named as in the thesis: 16(20) is bursts of 16 packets, 20 ms apart."""
    return Pattern(f"{burst}({gap_ms})", count, size, gap_ms / 1000, burst, IMAGE_PACKETS)


def sweep(count: int, size: int) -> list[Pattern]:
    return [image_like(count, size, *pacing) for pacing in ((64, 0), (32, 10), (32, 20), (16, 10), (16, 20))]
