"""Real packets of several schemes through the same losses."""

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from PIL import Image

from stillwire.common.errors import NothingToShowError
from stillwire.common.framing.parity import HEADER_BYTES, protect, survival
from stillwire.common.framing.swp import FrameScanner
from stillwire.common.pictures.planes import from_planes, psnr, to_planes
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.traces import fitted_channel
from stillwire.common.schemes.registry import render
from stillwire.common.wire.packet import sort_packets
from stillwire.simulation.capacity import Chances
from stillwire.simulation.pipe import Pipe

_LOW_PERCENTILE, _FITTED_TRIALS, _HEADER_BYTES = 5, 200, 28


class Impairment(Protocol):
    """What a link does. For one trial number it does the same to every scheme."""

    @property
    def label(self) -> str: ...

    def channel(self, packet_size: int, packets: int) -> Channel:
        """What a sender who knew the link would plan for, with so many packets in a row."""

    def apply(self, packets: list[bytes], seed: int, trial: int, trials: int) -> list[bytes]: ...


@dataclass(frozen=True)
class RandomLoss:
    model: Channel

    @property
    def label(self) -> str:
        bursts = f", bursts of {self.model.burst:.3g}" if self.model.burst and self.model.loss else ""
        return f"{100 * self.model.loss:.3g}% loss{bursts}"

    def channel(self, packet_size: int, packets: int) -> Channel:
        return self.model

    def apply(self, packets: list[bytes], seed: int, trial: int, trials: int) -> list[bytes]:
        return _survivors(packets, self.model.losses(random.Random(f"{seed} {trial}")))


@dataclass(frozen=True)
class BitErrors:
    rate: float
    parity: int = 0

    @property
    def label(self) -> str:
        return f"bit error rate {self.rate:g}"

    def channel(self, packet_size: int, packets: int) -> Channel:
        if self.parity:
            return Channel(max(0.0, 1 - survival(packet_size - HEADER_BYTES - self.parity, self.parity, self.rate)))
        return Channel(1 - (1 - self.rate) ** (8 * packet_size))

    def apply(self, packets: list[bytes], seed: int, trial: int, trials: int) -> list[bytes]:
        damaged: list[bytes] = []
        for number, packet in enumerate(packets):
            frame = protect(packet, self.parity) if self.parity else packet
            flips = np.random.default_rng([seed, trial, number]).random(8 * len(frame)) < self.rate
            heard = (np.frombuffer(frame, np.uint8) ^ np.packbits(flips)).tobytes()
            damaged += FrameScanner().feed(heard) if self.parity else [heard]
        return damaged


@dataclass(frozen=True)
class Trace:
    label: str
    losses: bytes = field(repr=False)

    def channel(self, packet_size: int, packets: int) -> Channel:
        return fitted_channel(self.losses)

    def apply(self, packets: list[bytes], seed: int, trial: int, trials: int) -> list[bytes]:
        """Trials start at even steps through the trace, and wrap at its end."""
        start = trial * len(self.losses) // trials
        return _survivors(packets, (self.losses[(start + at) % len(self.losses)] for at in itertools.count()))


@dataclass(frozen=True)
class Overrun:
    """Packets leave at an even `bit_rate`, and those that find the link's queue full are lost."""

    label: str
    capacity: Chances
    bit_rate: float
    queue: int

    def channel(self, packet_size: int, packets: int) -> Channel:
        sizes = [packet_size] * packets
        return fitted_channel(
            b"".join(bytes(self._losses(sizes, trial, _FITTED_TRIALS)) for trial in range(_FITTED_TRIALS))
        )

    def apply(self, packets: list[bytes], seed: int, trial: int, trials: int) -> list[bytes]:
        return _survivors(packets, self._losses([*map(len, packets)], trial, trials))

    def _losses(self, sizes: list[int], trial: int, trials: int) -> Iterator[int]:
        """Trials start at even steps through the trace."""
        pipe, now = Pipe(self.capacity, 0.0, self.queue), trial * self.capacity.period / trials
        for size in sizes:
            yield pipe.arrival(size + _HEADER_BYTES, now) is None
            now += 8 * (size + _HEADER_BYTES) / self.bit_rate


def _survivors(packets: list[bytes], losses: Iterator[int]) -> list[bytes]:
    return [packet for packet, lost in zip(packets, losses, strict=False) if not lost]


@dataclass(frozen=True)
class Outcome:
    qualities: list[float]
    loss: float  # as measured over the trials
    blank: int  # trials with nothing to show
    typical: Image.Image  # the picture of the median trial

    @property
    def mean(self) -> float:
        return float(np.mean(self.qualities))

    @property
    def low(self) -> float:
        return float(np.percentile(self.qualities, _LOW_PERCENTILE))

    @property
    def median(self) -> float:
        return sorted(self.qualities)[len(self.qualities) // 2]


def flat_picture(original: Image.Image) -> Image.Image:
    """What nothing at all is scored as: the mean colour."""
    mean = to_planes(original).mean(axis=(1, 2), keepdims=True)
    return from_planes(mean, original.mode).resize(original.size, Image.Resampling.NEAREST)


def simulate(
    original: Image.Image, packets: list[bytes], impairment: Impairment, trials: int, seed: int, restore: bool
) -> Outcome:
    flat, intact = flat_picture(original), set(packets)

    def picture(trial: int) -> Image.Image:
        for received in sort_packets(impairment.apply(packets, seed, trial, trials)):
            try:
                return render(received, restore_by=math.inf if restore else None).image
            except NothingToShowError:
                pass
        return flat

    scores: dict[frozenset[int] | None, tuple[float, bool]] = {}
    results, arrived = [], 0
    for trial in range(trials):
        survivors = impairment.apply(packets, seed, trial, trials)
        arrived += sum(packet in intact for packet in survivors)
        received = next(iter(sort_packets(survivors)), None)
        # Every subset that completes the picture gives the same one.
        key = frozenset() if received is None else frozenset(received.payloads) if received.missing else None
        if key not in scores:
            shown = picture(trial)
            scores[key] = psnr(original, shown), shown is flat
        results.append(scores[key])
    qualities = [quality for quality, _ in results]
    median_trial = sorted(range(trials), key=qualities.__getitem__)[trials // 2]
    loss = 1 - arrived / (trials * len(packets))
    return Outcome(qualities, loss, sum(blank for _, blank in results), picture(median_trial))
