"""Many pictures over one link, in virtual time."""

from statistics import median

import pytest
from virtual_link import World

from stillwire.common.spec import Spec
from stillwire.common.wire.messages import parse_message
from stillwire.common.wire.overlap import PREVIEW_BYTES, has_room
from stillwire.receiver.transfer.assembly import Assembly
from stillwire.receiver.transfer.route import Route

COUNT, SIZE = 50, 10_000


def mirror(**link):
    """Returns the world, and when the previews and the whole pictures had come."""
    world, assemblies, moments = World(SIZE, queue=20, **link), [Assembly() for _ in range(COUNT)], []
    world.fetch()
    world.now = started = world.run()
    world.down.offered = world.up.offered = 0
    for preview in (True, False):
        waiting, running = list(assemblies), []

        def start_more(_=None, preview=preview, waiting=waiting, running=running):
            running[:] = [download for download in running if not download.finished]
            sizes = [PREVIEW_BYTES if preview else SIZE]
            while waiting and has_room(sizes * len(running), world.route.rate, world.route.rtt, False):
                waiting[-1].preview_only = preview
                running.append(world.fetch(waiting.pop(), among_others=True))

        world.on_arrival = start_more
        start_more()
        world.now = world.run(2000)
        moments.append(world.now - started)
    assert all(assembly.complete for assembly in assemblies)
    return world, *moments


@pytest.mark.parametrize("loss", [0.0, 0.1, 0.25])
@pytest.mark.parametrize(("bit_rate", "rtt"), [(9600, 1.5), (64_000, 0.6), (256_000, 0.6)])
def test_overlapping_transfers_keep_the_link_busy_and_waste_little(bit_rate, rtt, loss):
    world, previews, whole = mirror(bit_rate=bit_rate, rtt=rtt, loss=loss)
    least_bytes = COUNT * SIZE / (1 - loss)
    assert world.down.offered < 1.12 * least_bytes and world.up.offered < 0.15 * least_bytes
    assert previews < 0.3 * whole and whole < 1.15 * 8 * least_bytes / bit_rate + 50 * loss * rtt + 5 * rtt


def test_lost_reports_do_not_stall_the_other_clients_at_an_address():
    seconds = []
    for seed in range(15):
        world = World(6000, 0.01, 0.5, 2, jitter=0.01, seed=seed, spec=Spec(packet_size=300))
        for _ in range(8):
            world.route = Route()
            world.fetch()
        seconds.append(world.run(200))
    assert median(seconds) < 5


def test_a_busy_client_with_many_transfers_gets_a_window_for_each():
    """It comes to each socket five times a second, and says so in its reports."""
    world, turns = World(20_000, 0.001, bit_rate=1e9, queue=10_000), {}
    deliver = world.to_client

    def read_in_turn(datagram):
        arrived_at, turn = world.now, turns[parse_message(datagram).transfer[:4]]
        world.at(arrived_at + (turn - arrived_at) % 0.2, lambda: deliver(datagram, arrived_at))

    world.to_client = read_in_turn
    for number in range(100):
        world.route = Route()
        turns[world.fetch().id[:4]] = 0.002 * (37 * number % 100)
    assert world.run(20) < 4 and len(world.finished_at) == 100
