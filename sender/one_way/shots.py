"""Which packets each shot of a repeated picture holds.

A restarted sender remembers nothing, so its packets are drawn at random: two passes then share few.
"""

import random
from collections.abc import Iterator

from ...common.wire.packet import CodedPicture

_POOL_PACKETS, _LEAST_POOL_SHOTS, _MOST_POOL_SHOTS = 8192, 4, 64  # a RaptorQ shot costs as much as its whole pool
_PREVIEW_SHARE = 20


def fresh_shots(coding: CodedPicture) -> Iterator[list[int]]:
    """Without end. The first opens with the stream's own start, for an early preview, between fresh packets."""
    shot = coding.shot
    pool = min(max(_LEAST_POOL_SHOTS, min(_POOL_PACKETS // shot, _MOST_POOL_SHOTS)) * shot, coding.distinct_packets)
    opening = list(range(-(-shot // _PREVIEW_SHARE)))
    numbers = random.sample(range(len(opening), pool), pool - len(opening))
    numbers[: len(opening)] = [number for pair in zip(opening, numbers, strict=False) for number in pair]
    while True:
        yield numbers[:shot]
        numbers = numbers[shot:] + numbers[:shot]
