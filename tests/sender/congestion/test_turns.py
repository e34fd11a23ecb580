"""Taking turns on a radio channel, in virtual time."""

from statistics import median

import pytest
from virtual_link import World

from stillwire.common.links.radio_address import Radio
from stillwire.common.spec import Spec


def channel(bit_rate, loss=0.1, seed=0, turnaround=0.3, duty_cycle=1.0, **more):
    radio = Radio("serial", "port", 57600, bit_rate, duty_cycle)
    spec = Spec(packet_size=radio.datagram_bytes(None), **more)
    return World(10_000, 0.0, loss, bit_rate=bit_rate, turnaround=turnaround, seed=seed, spec=spec, radio=radio)


@pytest.mark.parametrize("bit_rate", [1200, 9600])
def test_a_fetch_takes_little_more_than_its_air_time(bit_rate):
    times = []
    for seed in range(30):
        download = (world := channel(bit_rate, seed=seed)).fetch()
        times.append(world.run(600))
        assert world.source.matches(download) and len(world.requests) < 16
    assert median(times) < 1.35 * (0.6 + 80_000 / bit_rate / 0.9)


@pytest.mark.parametrize("turnaround", [0.0, 3.0])
@pytest.mark.parametrize("loss", [0.0, 0.4])
def test_any_turnaround_and_heavy_loss_only_cost_time(loss, turnaround):
    download = (world := channel(9600, loss, turnaround=turnaround)).fetch()
    world.run(600)
    assert world.source.matches(download) and world.down.offered < 14_000 / (1 - loss)


def test_an_earlier_client_gets_its_packets_evenly_spread_under_a_duty_cycle():
    world = channel(9600, duty_cycle=0.1)
    world.route.request_flags = 0
    download, seconds = world.fetch(), world.run(2000)
    assert world.source.matches(download) and len(world.requests) < 30
    assert world.down.offered < 120 * seconds + 3 * 255


def test_a_sender_is_silent_after_its_turn_when_the_client_has_gone():
    world = channel(1200, 0.0)
    world.fetch()
    world.drop = lambda datagram, upward: upward and world.now > 1
    world.run(600)
    assert len(world.sent) <= 9 and not world.core.transfers
