"""Unequal erasure protection: which bytes of an embedded stream need how many packets.

A level with k source symbols costs each packet 1/k of its bytes, and is recovered with the
chance T(k) that k or more packets arrive. The levels worth having lie on the upper convex
hull of the points (1/k, T(k)); each then takes the stream as far as the picture's
rate-distortion curve still pays for it (Puri and Ramchandran's Lagrangian view).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import UsageError
from ..spec import MAX_PACKETS
from .channel import Channel
from .erasure import (
    MAX_COMPACT_FIRST_COUNT,
    MAX_COMPACT_PACKETS,
    MAX_SHORT,
    Level,
    Levels,
    capacity,
    grain,
    payload_room,
    width_for,
    width_within,
)
from .ladder import ladder

MAX_LEVELS = 10
_CANDIDATES = 48
_LEVEL_COST_DB = 0.01  # another JPEG 2000 layer and another table entry
_WRONG_GUESS = 0.08  # the weight of "any number of packets may arrive"
_WATCHED = 0.5  # the same weight on a one-way link, where listeners differ and see every count on the way
# How much of a failed level is still used, fitted on photographs. Smaller packets split more codeblocks.
_SALVAGE, _SALVAGE_PACKET_BYTES = 0.6, 1100
_COMPLETION = 0.95
_LEAST_ROOM = 16
_EVERY_COUNT, _LEAP = 64, 0.4
_EVEN_FROM, _EVEN_SHARE = 24, 0.65  # with so many packets, so full, a further one adds about its own bytes or less
_PREVIEW_SHARE = 0.02
_ONE_BLOCK_SYMBOLS, _ONE_BLOCK_BYTES = 32_000, 3_000_000  # a quarter could miss a second RaptorQ block altogether


@dataclass(frozen=True)
class Planner:
    curve: tuple[np.ndarray, np.ndarray]
    channel: Channel
    datagram_bytes: int
    preview_bytes: int  # the least that shows anything
    slow_link: bool = False
    compact: bool = False

    def __post_init__(self) -> None:
        if payload_room(self.datagram_bytes, MAX_PACKETS, self.compact) < _LEAST_ROOM:
            raise UsageError("the packets are too small for a key, parity or a callsign as well: use larger ones")

    def for_packets(self, packets: int) -> Levels:
        """The levels with the best mean PSNR from this many packets."""
        room = payload_room(self.datagram_bytes, packets, self.compact)
        tail = self._tail(packets)
        sizes = np.geomspace(self.preview_bytes / 4, max(room * packets, self.preview_bytes), 600)
        quality = self._quality(sizes)
        sizes, quality = np.append(0, sizes), np.append(quality[0] - 1, quality)
        allocation = _Allocation(tail, sizes, quality)
        counts = allocation.prune(_hull(tail), room)
        ends = allocation.ends(counts, allocation.price(counts, room))
        return self._levels(self._with_preview(list(zip(counts, ends, strict=True)), packets, room), room)

    def for_size(self, size: int) -> tuple[Levels, int]:
        """Levels that hold `size` bytes, and the fewest packets that do so.

        What a few packets hold rises unevenly, so each count is tried. Many hold nearly in proportion.
        """
        packets = max(2, math.ceil(size / self.datagram_bytes / (1 - self.channel.loss)))
        most = MAX_COMPACT_PACKETS if self.compact else MAX_PACKETS
        while (packets := _next_count(packets)) <= most:
            try:
                levels = self.for_packets(packets)
            except UsageError:  # no room for a preview yet
                if packets > 8 * self.preview_bytes:
                    raise
                packets += 1
                continue
            if capacity(levels) >= size:
                return shrink(levels, size), packets
            leap = (size / capacity(levels)) ** _LEAP if packets > _EVERY_COUNT else 1
            is_even = packets >= _EVEN_FROM and capacity(levels) > _EVEN_SHARE * packets * self.datagram_bytes
            short_by = (size - capacity(levels)) // self.datagram_bytes if is_even else 0
            packets = max(packets + max(1, short_by), int(packets * leap))
        raise UsageError(f"this would take more than {most} packets: use larger ones, or a smaller size")

    def without_loss(self, size: int) -> Levels:
        """Levels that hold `size` bytes in nearly the fewest packets."""
        return ladder(size, self.datagram_bytes, self.preview_bytes, self.compact)

    def to_complete(self, levels: Levels, packets: int) -> int:
        """The least number of packets, from `packets` up, that very likely recovers every level."""
        needed = max(level.enough for level in levels)
        while packets < MAX_PACKETS and arrival_chances(self.channel, packets)[needed:].sum() < _COMPLETION:
            packets += max(1, packets // 100)
        return packets

    def _quality(self, sizes: np.ndarray) -> np.ndarray:
        known_bytes, known_quality = self.curve
        # The small slope keeps more bytes worth something where the curve has ended.
        return np.interp(np.log(sizes), np.log(known_bytes + 1), known_quality) + 0.2 * np.log(sizes)

    def _tail(self, packets: int) -> np.ndarray:
        """For each k, the share of a level of k source symbols that can be expected to be of use."""
        doubt = _WATCHED if self.slow_link else _WRONG_GUESS * min(1.0, 10 * self.channel.loss)
        chances = (1 - doubt) * arrival_chances(self.channel, packets) + doubt / (packets + 1)
        share = _SALVAGE * min(1.0, self.datagram_bytes / _SALVAGE_PACKET_BYTES) * (packets >= 16)
        salvaged = share * chances * np.linspace(0, 1, packets + 1) ** 1.5
        return np.cumsum(chances[::-1])[::-1] + np.cumsum(salvaged) - salvaged

    def _with_preview(self, ends: list[tuple[int, float]], packets: int, room: int) -> list[tuple[int, float]]:
        """Make sure that a quarter of the packets shows the whole picture."""
        ends = [(count, end) for count, end in ends if end > 0]
        quarter = packets // 4 if packets // 4 <= MAX_SHORT else min(packets // 4 - 4, _ONE_BLOCK_SYMBOLS)
        if packets < 16:
            quarter = ends[0][0] if ends else packets
        elif self.compact:  # its header has few bits for this, and RaptorQ's widths are too coarse
            quarter = min(quarter, MAX_SHORT if self.preview_bytes < room * MAX_SHORT // 4 else MAX_COMPACT_FIRST_COUNT)
        least = max(self.preview_bytes, _PREVIEW_SHARE * room * quarter)
        if self.slow_link:  # the first tenth, in order, must already hold that much
            least = max(least, 2 * self.preview_bytes * quarter / max(1, packets // 10))
        least = min(least, room * quarter * (0.6 if packets >= 16 else 1), _ONE_BLOCK_BYTES)
        reached = max([end for count, end in ends if count <= quarter], default=0)
        if ends and reached >= least and least <= ends[0][1] <= _ONE_BLOCK_BYTES:
            return ends
        later = [(count, end) for count, end in ends if count > quarter and end > least]
        return [(quarter, min(max(least, reached), _ONE_BLOCK_BYTES)), *(later or ends[-1:])]

    def _levels(self, ends: list[tuple[int, float]], room: int) -> Levels:
        """Whole widths that fill the packet, the last level taking what is left."""
        levels: list[Level] = []
        left = room
        for count, end in ends[:-1]:
            wanted = (end - capacity(levels)) / count + grain(count) / 2
            width = width_within(count, min(left, wanted)) if levels else width_for(count, end)
            if 0 < width <= left:
                levels.append(Level(count, width))
                left -= width
        count = ends[-1][0]
        if width := width_within(count, left):
            levels.append(Level(count, width))
            left -= width
        if self.compact and left > 1:  # so few bytes are a good part of a small packet
            levels = _with_remainder(levels, left)
        if capacity(levels) < self.preview_bytes:
            raise UsageError("the budget is too small for this picture: use more or larger packets")
        return tuple(levels)


def _next_count(packets: int) -> int:
    """From `packets` up. Above `_EVERY_COUNT` only some are tried, and always the same, whatever the size."""
    step = 1 << max(0, packets.bit_length() - _EVERY_COUNT.bit_length())
    return -(-packets // step) * step


class _Allocation:
    """How far into the stream each level should reach, at a price for each byte of a packet."""

    def __init__(self, tail: np.ndarray, sizes: np.ndarray, quality: np.ndarray) -> None:
        self._tail, self._sizes, self._quality = tail, sizes, quality

    def ends(self, counts: list[int], price: float) -> list[float]:
        return list(self._sizes[self._worth(counts, price).argmax(axis=1)])

    def price(self, counts: list[int], room: int) -> float:
        """The price at which the levels just fill a packet."""
        low, high = -20.0, 6.0
        for _ in range(18):
            middle = (low + high) / 2
            used = np.dot(self.ends(counts, math.exp(middle)), _drops(1 / np.array(counts)))
            low, high = (middle, high) if used > room else (low, middle)
        return math.exp(high)

    def prune(self, counts: list[int], room: int) -> list[int]:
        """Drop the least useful level until every one earns its overhead."""
        price = self.price(counts, room)
        while len(counts) > 1:
            own = self._worth(counts, price).max(axis=1)
            # Dropping a level hands its share to the one before it, or, for the first, to no picture.
            chance, cost = _drops(self._tail[counts]), _drops(1 / np.array(counts))
            merged = self._table(chance[:-1] + chance[1:], cost[:-1] + cost[1:], price).max(axis=1)
            losses = np.append(own[0] - chance[0] * self._quality[0], own[:-1] + own[1:] - merged)
            if losses.min() > _LEVEL_COST_DB and len(counts) < MAX_LEVELS:
                break
            del counts[int(losses.argmin())]
        return counts

    def _worth(self, counts: list[int], price: float) -> np.ndarray:
        return self._table(_drops(self._tail[counts]), _drops(1 / np.array(counts)), price)

    def _table(self, chance: np.ndarray, cost: np.ndarray, price: float) -> np.ndarray:
        return np.outer(chance, self._quality) - np.outer(price * cost, self._sizes)


def _with_remainder(levels: list[Level], room: int) -> list[Level]:
    """What is too narrow for RaptorQ goes to the longest level that Reed-Solomon takes."""
    short = [level for level in levels if level.source_count <= MAX_SHORT]
    if not short:
        return levels
    width = width_within(MAX_SHORT, room)
    if short[-1].source_count >= MAX_SHORT * 3 // 4:
        return [*short[:-1], Level(short[-1].source_count, short[-1].width + width), *levels[len(short) :]]
    return [*short, Level(MAX_SHORT, width), *levels[len(short) :]] if levels != short else levels


def _drops(values: np.ndarray) -> np.ndarray:
    return values - np.append(values[1:], 0)


def _hull(tail: np.ndarray) -> list[int]:
    packets = len(tail) - 1
    candidates = set(range(1, packets + 1))
    if packets > _CANDIDATES:
        failing = np.geomspace(1e-4, 0.9, _CANDIDATES * 2 // 3)
        spread = np.geomspace(1, packets, _CANDIDATES // 3).round()
        candidates = {int(k) for k in (*(np.searchsorted(1 - tail, failing) - 1), *spread) if k >= 1}
    hull = [(0.0, 0.0, 0)]
    for count in sorted(candidates, reverse=True):
        x, y = 1 / count, float(tail[count])
        while len(hull) > 1:
            (x0, y0, _), (x1, y1, _) = hull[-2:]
            if (y1 - y0) * (x - x0) > (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y, count))
    return [count for _, _, count in reversed(hull[1:])]


def arrival_chances(channel: Channel, packets: int) -> np.ndarray:
    """The chance of each number of arrivals, 0 to `packets`, from the chain's generating function."""
    fail, recover = channel.transitions
    points = 1 << packets.bit_length()
    z = np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    step = np.array([[(1 - fail) * z, fail + 0 * z], [recover * z, 1 - recover + 0 * z]])
    state = np.array([1 - channel.loss + 0 * z, channel.loss + 0 * z])
    for bit in range(packets.bit_length()):
        if packets >> bit & 1:
            state = np.einsum("iz,ijz->jz", state, step)
        step = np.einsum("ijz,jkz->ikz", step, step)
    return np.fft.irfft(state.sum(axis=0), points)[: packets + 1].clip(0)


def shrink(levels: Levels, size: int) -> Levels:
    """For a stream shorter than planned: the same shape, with the surplus spent on protection."""
    first, *rest = levels
    if size <= first.capacity or not rest:
        count = min(first.source_count, -(-size // first.width))
        return (Level(count, width_for(count, size)),)
    ratio = (size - first.capacity) / capacity(rest)
    counts = [max(first.source_count, math.ceil(level.source_count * ratio)) for level in rest]
    return (
        first,
        *(Level(k, width_for(k, old.capacity * ratio)) for k, old in zip(counts, rest, strict=True)),
    )
