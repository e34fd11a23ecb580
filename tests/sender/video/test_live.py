"""Live video's transport, in virtual time. A frame is as many random bytes as its budget."""

import random
from statistics import mean

import pytest
from random_links import FAMILIES, draw_link
from virtual_link import World

from stillwire.common.spec import Spec
from stillwire.common.wire.live import LiveFrame
from stillwire.common.wire.messages import Want
from stillwire.receiver.video.live_assembly import LiveAssembly
from stillwire.receiver.video.playout import Playout
from stillwire.sender.video.feed import Feed
from stillwire.sender.video.live_payload import Live
from stillwire.simulation.capacity import Even

INTERVAL = 0.2


class Studio:
    """A camera and its encoder at the sender, and a screen at the receiver."""

    def __init__(self, bit_rate=128e3, rtt=0.3, queue=20, **link):
        self.world = world = World(
            source=self, spec=Spec(packet_size=600), bit_rate=bit_rate, rtt=rtt, queue=queue, **link
        )
        self.feed, self.coded, self.shown, self.is_filming = None, [], [], True  # shown: (when, taken, frame)
        self.assembly, self._playout, self._rng = LiveAssembly(600), Playout(), random.Random(0)
        self.download, world.on_arrival = world.fetch(self.assembly, Want.VIDEO), self._watch
        world.at(0, self._film)

    def peek(self, demand, request):
        return None

    def obtain(self, demand, request, client):
        self.feed, self._taken = Feed(True, lambda feed: None), None
        return Live.of(self.feed)

    def _film(self):
        now, is_key = self.world.now, self.feed and self._taken is None
        is_new = self.feed and self.is_filming and (taken := now // INTERVAL * INTERVAL) != self._taken
        if is_new and (budget := self.feed.budget(700, 30_000, now)):
            size, self._taken = round(budget * self._rng.uniform(0.75, 1.25)), taken
            self.coded.append(LiveFrame(round(1000 * taken), is_key, self._rng.randbytes(size)))
            self.feed.add(self.coded[-1:], now)
        self.world.at(now + 0.0201, self._film)

    def _watch(self, download):
        route = self.world.route
        while self.assembly.frames:
            taken = (frame := self.assembly.frames.popleft()).milliseconds / 1000
            showing = self._playout.schedule(taken, route.seconds_for(len(frame.data)), route.rtt, self.world.now)
            self.shown.append((showing.at, taken, frame))

    def figures(self, start, end):
        """Frames a second, the mean age of the one on screen, and the share of the link that frames take."""
        during = [each for each in self.shown if start <= each[0] < end]
        moments = [start + step * 0.05 for step in range(round((end - start) / 0.05))]
        ages = [moment - max((taken for at, taken, _ in self.shown if at <= moment), default=0) for moment in moments]
        share = 8 * sum(len(frame.data) for *_, frame in during) / (end - start) / self.world.down.capacity.bit_rate
        return len(during) / (end - start), mean(ages), share

    def no_frame_lacks_its_reference(self):
        places = [self.coded.index(frame) for *_, frame in self.shown]
        return all(
            self.coded[place].is_key or place == before + 1
            for before, place in zip([-2, *places], places, strict=False)
        )


@pytest.mark.parametrize(("loss", "least_share"), [(0, 0.7), (0.1, 0.45), (0.25, 0.25)])
def test_it_keeps_up_and_stays_fresh(loss, least_share):
    (studio := Studio(loss=loss, burst=2)).world.run(60)
    rate, age, share = studio.figures(5, 60)
    assert rate >= 4.5 and age < 0.8 and share > least_share and studio.no_frame_lacks_its_reference()


@pytest.mark.parametrize("bit_rate", [9600, 32_000])
def test_when_the_link_slows_frames_are_dropped_and_no_delay_builds_up(bit_rate):
    studio = Studio(queue=200)
    studio.world.at(10, lambda: studio.world.down.use(Even(bit_rate)))
    studio.world.run(100)
    rate, age, share = studio.figures(40, 100)
    assert age < 0.7 + 2 / rate and share > 0.4 and studio.no_frame_lacks_its_reference()


@pytest.mark.parametrize("mishap", ["outage", "downward outage", "restart"])
@pytest.mark.parametrize("loss", [0, 0.1])
def test_it_recovers_by_itself(mishap, loss):
    world = (studio := Studio(loss=loss, burst=2)).world
    if mishap == "restart":
        world.at(20, lambda: world.restart_sender(b"another"))
    else:
        world.drop = lambda datagram, upward: 10 < world.now < 20 and (mishap == "outage" or not upward)
    world.run(40)
    assert min(at for at, taken, _ in studio.shown if taken > 20) < 22
    assert studio.figures(24, 40)[0] >= 4.5 and studio.no_frame_lacks_its_reference()


def test_memory_stays_bounded():
    (studio := Studio(bit_rate=2e6, rtt=0.05, loss=0.05)).world.run(40)
    assert studio.download.packets_received > 10_000 > 2 * len(studio.download.arrivals.seen)
    assert len(studio.assembly._blocks) < 5 and len(studio.feed.supply._held._data) < 300_000


def test_a_camera_that_pauses_costs_little_and_is_shown_when_it_resumes():
    world = (studio := Studio()).world
    world.at(5, lambda: setattr(studio, "is_filming", False))
    world.run(10)
    before = world.up.offered + world.down.offered
    world.at(40, lambda: setattr(studio, "is_filming", True))
    world.run(40)
    assert (world.up.offered + world.down.offered - before) / 30 < 200
    world.run(45)
    assert (
        min(at for at, taken, _ in studio.shown if taken >= 39.9) < 41
        and sum(frame.is_key for frame in studio.coded) == 1
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_an_uneven_link_shows_nearly_as_many_frames_and_wastes_little(family):
    rng = random.Random(family)
    for _ in range(3):
        link = draw_link(rng, family, 100_000, stalls=0)
        rate = 8 * (link.down.before(20) - link.down.before(5)) / 15
        uneven, even = (Studio(link=each, queue=25) for each in (link, link._replace(down=Even(rate), up=Even(rate))))
        for studio in (uneven, even):
            studio.world.run(20)
        useful = [sum(len(frame.data) for *_, frame in each.shown) / each.world.down.offered for each in (uneven, even)]
        assert uneven.figures(5, 20)[0] >= 0.9 * even.figures(5, 20)[0] and useful[0] > 0.85 * useful[1], link
        assert uneven.no_frame_lacks_its_reference()
