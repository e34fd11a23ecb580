"""Uneven links, drawn at random from each family."""

import math

from stillwire.simulation import uneven_links
from stillwire.simulation.capacity import TRACE_BYTES, Chances

FAMILIES = ["trace", "slots", "bunches", "bunched reports", "step"]


def _spread(rng, least, most):
    return math.exp(rng.uniform(math.log(least), math.log(most)))


def _trace(rng, stalls):
    """As a cell does it: the rate wanders, chances come in clusters, and now and then nothing moves."""
    moments, now, mean, level = [], 0.0, _spread(rng, 50, 500), 0.0
    while now < 60:
        level = 0.97 * level + rng.gauss(0, 0.12)
        cluster = rng.randint(1, 4)
        now += rng.expovariate(mean * math.exp(level) / cluster) + (rng.random() < stalls / mean) * rng.uniform(0.2, 2)
        moments += [round(now, 3)] * cluster
    return Chances(moments, moments[-1], TRACE_BYTES)


def draw_link(rng, family, size, stalls=0.2):
    rate, rtt, slot = _spread(rng, 80e3, 2e6), _spread(rng, 0.05, 0.8), _spread(rng, 0.02, 0.64)
    if family == "trace":
        traces = _trace(rng, stalls), _trace(rng, stalls)
        return uneven_links.recorded("trace", *traces, rng.choice([1, 6, 20]), rng.uniform(0, 60), rtt / 3)
    if family == "slots":
        return uneven_links.slotted(min(rate, 8 * 12_000 / slot), slot, rtt, rng.random())
    if family == "bunches":
        return uneven_links.bunched(rate, round(min(max(1500, rate * slot / 8), 9000)), rtt, rng.getrandbits(32))
    if family == "bunched reports":
        return uneven_links.bunched_back(rate, slot, rtt, rng.random())
    return uneven_links.stepped(*rng.choice([(rate, 0.1), (rate / 5, 10)]), rtt, size)


def draw_queue(rng, link):
    return rng.choice([10, 25, 25, max(25, link.packets_in(rng.uniform(1, 5)))])
