"""Delivery in order over slow, lossy, half-duplex and wrongly remembered links, in virtual time."""

from itertools import pairwise
from statistics import mean, median

import pytest
from virtual_link import OnePicture, World

from stillwire.common.spec import Spec
from stillwire.common.wire.messages import Want, parse_message
from stillwire.common.wire.segments import Piece
from stillwire.receiver.transfer.assembly import Assembly
from stillwire.receiver.transfer.route import Remembered, Route
from stillwire.sender.transfer.payload import Payload

LINKS = [
    {"bit_rate": 2400, "rtt": 2, "size": 6000},
    {"bit_rate": 9600, "rtt": 1.5, "size": 20_000, "loss": 0.1},
    {"bit_rate": 64_000, "rtt": 0.6, "size": 49_152},
    {"bit_rate": 64_000, "rtt": 0.6, "size": 49_152, "loss": 0.2},
    {"bit_rate": 256_000, "rtt": 0.6, "size": 49_152, "loss": 0.1},
    {"bit_rate": 1200, "rtt": 5, "size": 6000, "turnaround": 0.3},
    {"bit_rate": 64_000, "rtt": 0.6, "size": 49_152, "up_rate": 6400},
]


def fetched(until=2000, **link):
    world = World(**link)
    download = world.fetch()
    world.seconds = world.run(until)
    assert world.source.matches(download)
    return world


def pieces(world):
    return [(when, message) for when, data in world.sent if isinstance(message := parse_message(data), Piece)]


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_bytes_and_time_stay_near_the_least(link):
    arrives, size = 1 - link.get("loss", 0), link["size"]
    first = [fetched(**link, queue=5, seed=seed) for seed in range(15)]
    again = [fetched(**link, queue=5, seed=n, route=Route(w.route.remembered)) for n, w in enumerate(first, 99)]
    for worlds in (first, again):
        assert mean(world.down.offered for world in worlds) < 1.17 * size / arrives
        assert mean(world.up.offered for world in worlds) < 0.08 * size + 2000
    assert median(world.seconds for world in again) < 1.17 * (link["rtt"] + 8 * size / link["bit_rate"] / arrives)


def test_the_slowest_link_with_a_thin_uplink_still_works():
    assert fetched(bit_rate=1200, up_rate=120, rtt=5, size=6000, queue=20).down.offered < 1.2 * 6000


def test_a_picture_that_is_ready_only_after_the_first_requests_still_fills_the_link():
    link = {"bit_rate": 1200, "rtt": 5, "size": 10_000, "turnaround": 0.3}
    for misses in (1, 2, 3):
        source, answers = OnePicture(10_000, Spec()), iter([None] * misses)
        source.obtain = lambda *_, source=source: source.in_order
        source.peek = lambda *_, source=source, answers=answers: next(answers, source.in_order)
        assert fetched(**link, source=source).seconds < fetched(**link).seconds + 10


def test_a_finished_transfer_leaves_nothing_in_the_queue():
    world = fetched(bit_rate=9600, rtt=2, size=10_000, queue=20)
    assert world.down.busy_until < world.seconds


def test_on_a_slow_link_the_first_segments_are_short_and_in_order():
    link = {"bit_rate": 2400, "rtt": 2, "size": 6000}
    sent = [piece for _, piece in pieces(fetched(**link, route=Route(fetched(**link).route.remembered)))]
    assert len(sent[0].payload) < 200 and max(len(piece.payload) for piece in sent) > 1100
    assert [piece.start for piece in sent[1:]] == [piece.start + len(piece.payload) for piece in sent[:-1]]


def test_a_lost_segment_goes_again_before_later_bytes():
    world, lost = World(bit_rate=64_000, rtt=0.2, size=49_152), []

    def drop(datagram, upward):
        piece = parse_message(datagram)
        return isinstance(piece, Piece) and piece.sequence == 15 and not lost.append(piece.start)

    world.drop = drop
    world.fetch()
    world.run()
    first, again = [piece.sequence for _, piece in pieces(world) if piece.start == lost[0] and not piece.symbols]
    assert again - first < 8


@pytest.mark.parametrize(("loss", "most_bytes"), [(0, 1.1), (0.05, 1.35), (0.2, 1.35), (0.35, 1.35)])
def test_a_return_visit_on_a_fast_link_takes_one_round_trip(loss, most_bytes):
    route, worlds = fetched(rtt=0.3, loss=loss).route, []
    for seed in range(20):
        worlds.append(fetched(rtt=0.3, loss=loss, seed=seed, route=Route(route.remembered)))
        route = worlds[-1].route
    assert median(world.seconds for world in worlds) < 0.35
    assert mean(world.down.offered for world in worlds) < most_bytes * 49_152 / (1 - loss)


def test_repair_goes_ahead_of_any_report_where_the_round_trip_is_long():
    link = {"bit_rate": 256_000, "rtt": 0.6, "loss": 0.1}
    known = fetched(**link).route.remembered._replace(loss=0.1, loss_packets=100)
    sent = pieces(fetched(**link, route=Route(known)))
    assert any(piece.symbols and piece.start == 0 for when, piece in sent if when < sent[0][0] + 0.6)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ({"bit_rate": 960_000, "rtt": 0.1}, {"bit_rate": 9600, "rtt": 1.5}),
        ({"bit_rate": 6_400_000, "rtt": 0.6}, {"bit_rate": 64_000, "rtt": 0.6}),
        ({"bit_rate": 9600, "rtt": 1.5}, {"bit_rate": 960_000, "rtt": 0.1}),
        ({"bit_rate": 64_000, "rtt": 0.6, "loss": 0.3}, {"bit_rate": 64_000, "rtt": 0.6}),
    ],
    ids=str,
)
def test_a_wrongly_remembered_link_costs_little(then, now):
    fresh = fetched(**now, size=20_000, queue=20)
    misled = fetched(**now, size=20_000, queue=20, route=Route(fetched(**then, size=20_000).route.remembered))
    assert misled.seconds < 1.15 * fresh.seconds + now["rtt"]
    assert misled.down.offered < 1.3 * fresh.down.offered


def test_a_slow_link_wrongly_remembered_does_not_hold_back_a_fetch_with_a_deadline():
    world = World(route=Route(fetched(bit_rate=1200, rtt=5, size=3000).route.remembered))
    download = world.fetch(ends_at=1.0)
    assert world.run() < 1 and world.source.matches(download)


def test_a_stale_token_costs_one_round_trip():
    link = {"bit_rate": 64_000, "rtt": 0.6}
    known = fetched(**link).route.remembered
    good, stale = (fetched(**link, route=Route(route)) for route in (known, known._replace(token=bytes(12))))
    assert good.seconds < stale.seconds < good.seconds + 0.75
    assert stale.down.offered < 1.03 * good.down.offered


@pytest.mark.parametrize(("is_stale", "want", "within"), [(True, Want.PICTURE, 1.5), (False, Want.VIDEO, 1.5)])
def test_lost_first_answers_are_soon_given_again(is_stale, want, within):
    link = {"bit_rate": 64_000, "rtt": 0.3}
    world = World(**link, route=Route(fetched(**link).route.remembered._replace(token=bytes(12))) if is_stale else None)
    world.drop = lambda datagram, upward: not upward and world.now < 0.6
    world.fetch(want=want)
    world.run(within)
    assert world.route.heard_at


def test_a_declared_rate_is_never_exceeded():
    world = fetched(size=100_000, route=Route(Remembered(), declared_rate=100_000 / 8))
    assert 90_000 < 8 * world.down.offered / world.seconds < 105_000


def test_passes_that_each_carry_a_third_complete_the_picture_in_four():
    link, assembly, route, offered = {"bit_rate": 9600, "rtt": 1.5, "size": 30_000, "queue": 20}, Assembly(), Route(), 0
    for _ in range(4):
        world = World(**link, route=Route(route.remembered))
        download = world.fetch(assembly := Assembly(assembly.stream), ends_at=(deadline := 1.5 + 8 * 10_000 / 9600))
        world.at(deadline, lambda w=world, d=download: w._to_sender(d.closing_requests(w.now)))
        world.run()
        route, offered = world.route, offered + world.down.offered
    assert assembly.complete and assembly.stream.data == world.source.in_order.stream
    assert offered < 1.25 * 30_000


def test_a_transfer_goes_on_between_fades():
    world = World(size=100_000, bit_rate=200_000, queue=20)
    world.drop = lambda datagram, upward: world.now % 6 > 3
    download = world.fetch()
    assert world.run() < 9 and world.source.matches(download)


class Camera(OnePicture):
    def show(self, number):
        self.in_order = Payload.from_stream(bytes([number]) * 5000)


def idle_follower():
    world = World(source=Camera(5000, Spec()))
    world.route = Route(fetched().route.remembered)
    return world, world.fetch(want=Want.NEWEST, unless=world.source.in_order.picture_id)


def test_an_idle_follower_sends_one_small_datagram_every_25_seconds_and_gets_a_new_picture_unasked():
    world, download = idle_follower()
    world.at(62, lambda: world.source.show(1))
    assert world.run(until=61) == float("inf")
    later = [datagram for datagram in world.requests if parse_message(datagram).idle > 1]
    assert len(later) == 2 and max(map(len, later)) < 80
    assert world.run() < 62.2 and world.source.matches(download)


def test_a_follower_that_was_cut_off_gets_the_newest_picture():
    world, download = idle_follower()
    world.drop = lambda datagram, upward: 1 < world.now < 11
    for number in range(2, 10):
        world.at(number, lambda number=number: world.source.show(number))
    assert world.run() < 11.8 and world.source.matches(download)


@pytest.mark.parametrize("rate", [1200, 2400, 9600, 19_200])
@pytest.mark.parametrize("bit_rate", [64_000, 1e9])
def test_a_sender_held_far_below_the_link_keeps_its_own_pace(rate, bit_rate):
    world = World(size=30_000, rtt=0.002, bit_rate=bit_rate, rate=rate)
    world.fetch()
    assert world.run(1000) < 1.15 * 8 * 30_000 / rate
    times = [when for when, _ in world.sent]
    assert max(later - earlier for earlier, later in pairwise(times)) < 10


@pytest.mark.parametrize(("bit_rate", "rtt"), [(2400, 2), (9600, 1.5), (32_000, 0.6), (64_000, 0.6)])
@pytest.mark.parametrize("share", [0.1, 0.2, 0.33, 0.5])
def test_a_fade_wastes_little_more_than_the_link_holds(bit_rate, rtt, share):
    world, fades_at = World(49_152, rtt, bit_rate=bit_rate, queue=20), rtt + share * 8 * 49_152 / bit_rate
    world.drop = lambda datagram, upward: world.now > fades_at
    world.fetch()
    world.run(fades_at + 60)
    wasted = sum(len(datagram) for at, datagram in world.sent if at > fades_at - rtt / 2)
    assert not world.finished_at and wasted <= 2 * bit_rate / 8 * rtt + 6 * 1200
