"""Sets of bytes in a stream, as sorted, disjoint [start, end) ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from operator import itemgetter

Spans = list[tuple[int, int]]

_START, _END = itemgetter(0), itemgetter(1)


def add(spans: Spans, start: int, end: int) -> None:
    if start < end and spans and spans[-1][1] == start:  # the usual case, in a stream that goes in order
        spans[-1] = (spans[-1][0], end)
    elif start < end:
        first, last = bisect_left(spans, start, key=_END), bisect_right(spans, end, key=_START)
        spans[first:last] = [
            (min(start, spans[first][0]), max(end, spans[last - 1][1])) if first < last else (start, end)
        ]


def remove(spans: Spans, start: int, end: int) -> None:
    if spans and spans[0][0] == start < end < spans[0][1]:  # likewise
        spans[0] = (end, spans[0][1])
        return
    first, last = bisect_right(spans, start, key=_END), bisect_left(spans, end, key=_START)
    if start < end and first < last:
        spans[first:last] = [(a, b) for a, b in ((spans[first][0], start), (end, spans[last - 1][1])) if a < b]


def within(spans: Spans, start: int, end: int) -> Spans:
    first, last = bisect_right(spans, start, key=_END), bisect_left(spans, end, key=_START)
    return [(max(a, start), min(b, end)) for a, b in spans[first:last] if start < end]


def covers(spans: Spans, start: int, end: int) -> bool:
    at = bisect_right(spans, start, key=_START) - 1
    return at >= 0 and spans[at][1] >= end


def merged(ranges: Iterable[tuple[int, int]]) -> Spans:
    spans = Spans()
    for start, end in sorted(ranges):
        add(spans, start, end)
    return spans


def without(spans: Spans, holes: Iterable[tuple[int, int]]) -> Spans:
    rest = list(spans)
    for start, end in holes:
        remove(rest, start, end)
    return rest


def total(spans: Spans) -> int:
    return sum(end - start for start, end in spans)
