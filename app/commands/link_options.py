"""The simulated link of `demo`, and what `simulate` shares of it."""

import argparse
import math
from typing import NamedTuple

from stillwire.commands.terminal import typed
from stillwire.common import units
from stillwire.common.protection.channel import Channel
from stillwire.simulation.capacity import Capacity, Even, read_capacity
from stillwire.simulation.relay import Relay

_USUAL_QUEUE, _USUAL_LOSS, _BURST = 25, 0.2, 1.5


def add_queue_option(group: "argparse._ActionsContainer") -> None:
    text = f"packets that can wait for the link (default with --capacity: {_USUAL_QUEUE})"
    group.add_argument("--queue", type=typed(units.whole), metavar="N", help=text)


def queue_of(args: argparse.Namespace) -> int:
    return _USUAL_QUEUE if args.queue is None else int(args.queue)


class DemoLink(NamedTuple):
    capacity: Capacity
    queue: float
    loss: float
    rtt: float
    seed: int

    @classmethod
    def of(cls, args: argparse.Namespace, usual_rate: float) -> "DemoLink":
        capacity: Capacity = Even(args.rate or usual_rate)
        if args.capacity:
            trace = read_capacity(args.capacity)
            capacity = trace.at_rate(args.rate or trace.bit_rate)
        queue = queue_of(args) if args.capacity or args.queue is not None else math.inf
        return cls(capacity, queue, loss_of(args), args.rtt, args.seed)

    def relay(self, port: int) -> Relay:
        channel = Channel(self.loss, _BURST)
        return Relay(port, channel, self.rtt, capacity=self.capacity, queue=self.queue, seed=self.seed)

    def __str__(self) -> str:
        rate = f"{self.capacity.bit_rate / 1000:.0f} kbit/s" + " on average" * (not isinstance(self.capacity, Even))
        return f"{rate} with {self.loss:.0%} loss each way and a {1000 * self.rtt:.0f} ms round trip"


def loss_of(args: argparse.Namespace) -> float:
    """A recorded link is bad enough by itself."""
    return _USUAL_LOSS * (not args.capacity) if args.loss is None else float(args.loss)
