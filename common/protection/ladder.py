"""Protection levels for a transfer with repair."""

from ..errors import UsageError
from ..spec import MAX_PACKETS
from .erasure import MAX_SHORT, Level, Levels, capacity, grain, payload_room, width_for, width_within

_FIRST_FLIGHT = 5  # packets that the first round trip nearly always delivers


def ladder(size: int, datagram_bytes: int, preview_bytes: int, compact: bool = False) -> Levels:
    """Levels for a transfer with repair, where the question is not whether packets come but when.

    A preview for the first round trip and a few steps on the way cost about a seventh of each
    packet. Whole numbers only, so that replicas agree.
    """
    room = payload_room(datagram_bytes, 2 * size // payload_room(datagram_bytes, MAX_PACKETS, compact) + 1, compact)
    total = -(-size // width_within(MAX_PACKETS, room))
    levels: list[Level] = []
    if total > _FIRST_FLIGHT:
        thrift = 1 if total < 256 else 2
        width = max(room // 16 // thrift, min(room // 2, -(-preview_bytes // max(1, total // 4))))
        count = min(max(_FIRST_FLIGHT, -(-preview_bytes // width)), max(1, total // 4))
        levels.append(Level(count, max(grain(count), width_within(count, width))))
        for divisor, share in ((256, 60), (64, 60), (16, 50), (4, 28), (2, 12)):
            count = total // divisor
            width = width_within(count, room // share // thrift)
            if width and count >= 2 * levels[-1].source_count:
                levels.append(Level(count, width))
    left, rest = room - sum(level.width for level in levels), max(1, size - capacity(levels))
    count = -(-rest // width_within(1, left))
    if count > MAX_SHORT:
        count = max(MAX_SHORT + 1, -(-rest // width_within(count, left)))
    if count > MAX_PACKETS:
        raise UsageError(f"this would take more than {MAX_PACKETS} packets: use larger ones")
    return (*levels, Level(count, width_for(count, rest)))
