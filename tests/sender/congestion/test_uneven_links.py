"""Links that deliver in bunches, drawn at random, in virtual time."""

import random
from statistics import geometric_mean, mean

import pytest
from random_links import FAMILIES, draw_link, draw_queue
from virtual_link import OnePicture, World

from stillwire.common.spec import Spec
from stillwire.common.wire.messages import Request, parse_message
from stillwire.common.wire.segments import Piece
from stillwire.receiver.transfer.route import Route
from stillwire.simulation import uneven_links

SIZE, LEAST_BYTES = 100_000, 104_300
SOURCE = OnePicture(SIZE, Spec())
BUNCHES = uneven_links.slotted(100e3, 0.32, 0.3)


def fetched(link, queue, route=None, prepare=lambda world: None, source=SOURCE, **more):
    world = World(source=source, link=link, queue=queue, route=route, **more)
    prepare(world)
    download = world.fetch()
    world.seconds = world.run(1000)
    assert source.matches(download)
    return world


def visits(link, queue, **more):
    earlier = fetched(link.earlier(30), queue, **more)
    return fetched(link, queue, **more), fetched(link, queue, Route(earlier.route.remembered), **more)


def least_seconds(link, size):
    """For a sender that had to ask first, and doubled its window from ten packets as TCP does."""
    return link.down.time_for(link.down.before(3.5 * link.rtt) + size) + link.rtt / 2


def repair_symbols(world):
    return sum(isinstance(piece := parse_message(data), Piece) and piece.symbols > 0 for _, data in world.sent)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_byte_is_paid_for_about_once(family):
    rng, spent, times, losses = random.Random(family), [], [], []
    for _ in range(10):
        link = draw_link(rng, family, SIZE)
        for world in visits(link, queue := draw_queue(rng, link)):
            spent.append(world.down.offered / LEAST_BYTES)
            times.append(world.seconds / least_seconds(link, LEAST_BYTES))
            assert spent[-1] < (1.75 if queue < 25 else 1.5) and world.up.offered < 0.12 * SIZE, (link, queue)
            assert repair_symbols(world) <= 6, (link, queue)
            losses.append(world.route.loss)
    assert geometric_mean(spent) < 1.2 and geometric_mean(times) < 1.2
    assert mean(losses) < 0.025, "overflow was remembered as random loss"


@pytest.mark.parametrize("loss", [0.02, 0.1])
def test_random_loss_on_top_costs_little_more_than_itself(loss):
    rng, spent, times = random.Random(loss), [], []
    for seed, family in enumerate(FAMILIES * 3):
        for world in visits(link := draw_link(rng, family, SIZE), 25, loss=loss, seed=seed):
            spent.append(world.down.offered * (1 - loss) / SIZE)
            times.append(world.seconds / least_seconds(link, LEAST_BYTES / (1 - loss)))
    assert geometric_mean(spent) < 1.15 and geometric_mean(times) < 1.2


@pytest.mark.parametrize("in_order", [True, False])
def test_an_old_clients_claimed_rate_makes_no_flood(in_order):
    def claim_a_gigabit(world):
        send = world._to_sender

        def as_of_old(request: Request):
            return request._replace(gap=1e-5, note=None, acknowledgement=request.acknowledgement if in_order else None)

        world._to_sender = lambda requests: send([as_of_old(parse_message(each)).to_bytes() for each in requests])

    world = fetched(BUNCHES, 25, prepare=claim_a_gigabit, in_order=in_order)
    assert world.down.dropped < 0.15 * SIZE


@pytest.mark.parametrize("link", [BUNCHES, uneven_links.stepped(200e3, 1, 0.1, SIZE)], ids=lambda link: link.name)
def test_a_remembered_rate_is_checked_before_it_is_relied_on(link):
    remembered = fetched(None, 200, rtt=0.3).route.remembered
    assert remembered.hint_bytes > SIZE / 2 and remembered.hint_rate > 1e6
    misled = fetched(link, 25, Route(remembered))
    assert misled.down.offered < 1.15 * LEAST_BYTES
    assert misled.route.remembered.hint_bytes < SIZE / 2 or misled.route.remembered.rate < 1e5


def test_a_hint_that_the_first_reports_bear_out_saves_round_trips():
    remembered = fetched(None, 200, rtt=0.3).route.remembered
    hinted, unhinted = (
        fetched(None, 200, Route(each), rtt=0.3) for each in (remembered, remembered._replace(hint_rate=0))
    )
    assert hinted.seconds < 0.7 < 0.9 < unhinted.seconds


@pytest.mark.parametrize("slot", [0.02, 0.09, 0.64])
def test_first_answers_that_come_in_a_bunch_give_no_hint(slot):
    for phase in range(10):
        link = uneven_links.slotted(300e3, slot, 0.4, phase / 10)
        world = fetched(link, 25, source=OnePicture(49_152, Spec()))
        assert not any(each.note and each.note.hint_rate for each in map(parse_message, world.requests[:8]))
        assert world.down.dropped < (15_000 if slot > link.rtt else 6000)


def test_a_declared_rate_is_a_ceiling_on_a_link_that_looks_far_faster():
    world = fetched(uneven_links.slotted(2e6, 0.04, 0.1), 25, Route(declared_rate=200e3 / 8))
    assert 170e3 < 8 * world.down.offered / world.seconds < 210e3
