"""Spans, the window code, and a stream put together from segments and repair symbols."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stillwire import FormatError
from stillwire.common import spans
from stillwire.common.protection.window_code import BLOCK_SYMBOLS, repair_symbol
from stillwire.common.wire.stream import PartialStream

RANGES = st.tuples(st.integers(0, 40), st.integers(0, 40)).map(sorted)


def members(ranges):
    return {at for start, end in ranges for at in range(start, end)}


@given(st.lists(st.tuples(st.booleans(), RANGES)), RANGES)
def test_spans_behave_as_a_set(changes, window):
    held, expected = [], set()
    for adding, (start, end) in changes:
        (spans.add if adding else spans.remove)(held, start, end)
        expected = expected | members([(start, end)]) if adding else expected - members([(start, end)])
    edges = [edge for span in held for edge in span]
    assert members(held) == expected and edges == sorted(set(edges))
    assert members(spans.within(held, *window)) == expected & members([window])
    assert window[0] == window[1] or spans.covers(held, *window) == (members([window]) <= expected)


@given(st.integers(1, 3000), st.integers(1, 20), st.integers(0, 10_000))
def test_what_is_not_accounted_for_is_exactly_what_completes_the_stream(length, words, seed):
    rng, width = random.Random(seed), 2 * words
    data, stream, symbols = rng.randbytes(length), PartialStream(1, length), -(-length // width)
    for number in range(rng.randrange(2 * symbols)):
        first = rng.randrange(symbols)
        if rng.random() < 0.6:
            start = min(first * width + rng.choice([0, 0, 1]), length - 1)
            stream.add(start, data[start : (first + 1) * width])
        else:
            count = rng.randint(1, min(symbols - first, BLOCK_SYMBOLS - first % BLOCK_SYMBOLS))
            stream.add_repair(number, first, count, repair_symbol(data, width, number, first, count))
    assert all(stream.data[start:end] == data[start:end] for start, end in stream.known)
    for start, end in spans.without([(0, length)], stream.accounted_for()):
        assert stream.missing
        stream.add(start, data[start:end])
    assert not stream.missing and stream.data == data


def test_any_repair_symbols_stand_in_for_as_many_losses():
    rng = random.Random(0)
    data = rng.randbytes(64 * 100)
    for losses in (1, 7, 64):
        stream = PartialStream(1, len(data))
        for symbol in rng.sample(range(64), 64 - losses):
            stream.add(100 * symbol, data[100 * symbol : 100 * symbol + 100])
        for number in rng.sample(range(30_000), losses):
            assert stream.missing
            stream.add_repair(number, 0, 64, repair_symbol(data, 100, number, 0, 64))
        assert stream.data == data


@pytest.mark.parametrize(("first", "count", "width"), [(0, 65, 2), (60, 5, 2), (499, 2, 2), (0, 1, 3), (0, 1, 0)])
def test_a_repair_symbol_that_does_not_fit_is_refused(first, count, width):
    with pytest.raises(FormatError):
        PartialStream(1, 1000).add_repair(0, first, count, bytes(width))
