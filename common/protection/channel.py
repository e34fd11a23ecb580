"""The two-state Markov loss model: packets arrive in one state and are lost in the other."""

import random
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    loss: float
    burst: float | None = None  # mean length of a run of losses; None for independent loss

    @property
    def transitions(self) -> tuple[float, float]:
        """The chances of going from arrival to loss, and from loss to arrival."""
        if self.burst is None or self.loss in (0, 1):
            return self.loss, 1 - self.loss
        # Above 50% loss, runs cannot be as short as 1: they are made as short as they can be.
        recover = min(1 / self.burst, (1 - self.loss) / self.loss)
        return recover * self.loss / (1 - self.loss), recover

    def losses(self, rng: random.Random) -> Iterator[bool]:
        """True for each packet that is lost, without end."""
        fail, recover = self.transitions
        lost = rng.random() < self.loss
        while True:
            yield lost
            lost = rng.random() < (1 - recover if lost else fail)
