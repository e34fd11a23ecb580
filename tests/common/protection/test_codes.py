"""Erasure codes, the loss model and the planner."""

import itertools
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import photo

from stillwire.common.j2k.rate_curve import rate_curve
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.erasure import Level, Tally, capacity, grain, payload_room
from stillwire.common.protection.ladder import ladder
from stillwire.common.protection.planner import Planner, arrival_chances
from stillwire.common.protection.traces import fitted_channel
from stillwire.common.wire.packet import Identity, Packet, Received


def recovered(level, data, numbers):
    rows = level.symbols(data, range(0, max(numbers) + 1))
    source, known = level.recover({number: rows[number].tobytes() for number in numbers}, 0)
    return source.tobytes() if known.all() else None


@given(st.integers(1, 64), st.integers(1, 20), st.randoms(use_true_random=False))
def test_any_k_short_symbols_recover_all(count, words, rng):
    level = Level(count, 2 * words)
    data = random.Random(count).randbytes(level.capacity)
    assert recovered(level, data, rng.sample(range(300), count)) == data


@pytest.mark.parametrize("level", [Level(65, 8), Level(500, 1152), Level(33_000, 8), Level(3700, 1152)])
def test_long_levels_recover_when_the_tally_says_so(level):
    rng, tally, numbers = random.Random(0), Tally(level.source_count, level.blocks), []
    data = rng.randbytes(level.capacity)
    for number in itertools.count():
        if rng.random() > 0.4:
            tally.add(number)
            numbers.append(number)
            if not tally.missing:
                break
    assert len(numbers) < 1.05 * level.source_count + 3
    assert recovered(level, data, numbers) == data
    assert recovered(level, data, numbers[: level.source_count - 1]) is None


@pytest.mark.parametrize("level", [Level(10, 16), Level(100, 16)])
def test_symbols_do_not_depend_on_the_batch(level):
    data = random.Random(0).randbytes(level.capacity)
    assert (level.symbols(data, range(150, 170)) == level.symbols(data, range(0, 400))[150:170]).all()


def test_the_markov_channel_has_its_loss_and_burst():
    fitted = fitted_channel(bytes(itertools.islice(Channel(0.2, 4).losses(random.Random(0)), 100_000)))
    assert (fitted.loss, fitted.burst) == pytest.approx((0.2, 4), rel=0.05)


def test_arrival_chances_equal_a_count_over_all_patterns():
    channel, expected = Channel(0.3, 2.5), np.zeros(9)
    fail, recover = channel.transitions
    steps = {(0, 0): 1 - fail, (0, 1): fail, (1, 0): recover, (1, 1): 1 - recover}
    for pattern in itertools.product((0, 1), repeat=8):
        expected[8 - sum(pattern)] += (0.7, 0.3)[pattern[0]] * np.prod([steps[s] for s in itertools.pairwise(pattern)])
    assert arrival_chances(channel, 8) == pytest.approx(expected)


CURVE = rate_curve(photo((512, 384)))


@given(st.integers(16, 30_000), st.integers(128, 8972), st.floats(0, 0.9), st.floats(1, 20))
def test_every_plan_fits_its_packets_and_has_a_preview(packets, size, loss, burst):
    levels = Planner(CURVE, Channel(loss, burst), size, 100).for_packets(packets)
    assert sum(width for _, width in levels) <= payload_room(size, packets)
    assert levels[0].enough <= packets // 4
    assert levels[0].capacity >= 100
    assert all(count <= packets and width % grain(count) == 0 for count, width in levels)


def test_more_loss_and_longer_bursts_get_more_protection():
    channels = Channel(0), Channel(0.1, 1.5), Channel(0.3, 1.5), Channel(0.6, 2.5)
    sizes = [capacity(Planner(CURVE, channel, 1200, 100).for_packets(40)) for channel in channels]
    assert sizes == sorted(set(sizes), reverse=True)
    short, long = (Planner(CURVE, Channel(0.2, burst), 1200, 100).for_packets(40) for burst in (1.5, 8))
    assert sum(k * w for k, w in long if k <= 20) > 2 * sum(k * w for k, w in short if k <= 20)


def test_the_plan_follows_the_pictures_own_curve():
    flat = rate_curve(photo((16, 12)).resize((512, 384)))
    easy, hard = (Planner(curve, Channel(0.2, 8), 1200, 100).for_packets(40) for curve in (flat, CURVE))
    assert capacity(easy) < capacity(hard)


@given(st.integers(1, 50_000_000), st.integers(63, 8972), st.integers(50, 5000))
def test_a_ladder_holds_its_stream(size, datagram, preview):
    levels = ladder(size, datagram, preview)
    assert capacity(levels) >= size
    assert sum(level.width for level in levels) <= datagram - 16
    assert all(width % grain(count) == 0 for count, width in levels)


def test_a_picture_is_whole_only_when_its_last_level_can_be_recovered():
    """Its payloads come to three RaptorQ blocks, but its last level, being narrower, to two."""
    levels = ladder(8_300_000, 1169, 120)
    last, width = levels[-1], sum(level.width for level in levels)
    assert (Level(last.source_count, width).blocks, last.blocks) == (3, 2)
    for seed in range(20):
        rng, received = random.Random(seed), Received(Identity(8, 1, last.source_count, levels[0], width))
        for number in itertools.takewhile(lambda _, received=received: received.missing, itertools.count()):
            if rng.random() > 0.1:
                received.add(Packet(received.identity, number, b""))
        for block in range(2):
            assert (
                sum(number % 2 == block for number in received.payloads) >= len(range(block, last.source_count, 2)) + 2
            )
