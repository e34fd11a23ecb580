"""How likely the next packets are to be lost at random. No I/O."""

from typing import NamedTuple

_PRIOR_LOSS, _PRIOR_PACKETS = 0.15, 4
_HINT_PACKETS, _LEAST_HINT = 60, 0.002
_USUAL_SURPRISE = 2.0  # in variances
_MAX_LOSS, _MEMORY_PACKETS, _EARLY_SERIALS = 0.8, 400, 8


class LossEstimate(NamedTuple):
    """A beta distribution, as its mean and the number of packets that it rests on."""

    rate: float
    weight: float

    def chance_of_more_than(self, losses: int, packets: int) -> float:
        """The tail of the beta-binomial distribution."""
        if losses >= packets:
            return 0.0
        lost, arrived = self.rate * self.weight, (1 - self.rate) * self.weight
        chance = 1.0
        for sent in range(packets):
            chance *= (arrived + sent) / (self.weight + sent)
        below = chance
        for count in range(losses):
            chance *= (packets - count) * (lost + count) / ((count + 1) * (arrived + packets - count - 1))
            below += chance
        return 1 - below


class RandomLoss:
    """One transfer's recent losses, without those that our own sending caused."""

    def __init__(self) -> None:
        self._hint, self._lost, self._packets = 0, 0.0, 0.0
        self._early_serials: set[int] = set()

    @property
    def requests_lost(self) -> int:
        """Of the first few."""
        return max(self._early_serials, default=0) - len(self._early_serials)

    @property
    def estimate(self) -> LossEstimate:
        """With no hint from the client, the fate of its first requests is most of what is known."""
        lost = _PRIOR_LOSS * _PRIOR_PACKETS + self.requests_lost
        weight: float = _PRIOR_PACKETS + self.requests_lost + len(self._early_serials)
        if self._hint:
            hint, seen = min(max((self._hint - 1) / 100, _LEAST_HINT), _MAX_LOSS), self._packets
            # A hint that the packets so far contradict is of another link, and soon counts for nothing.
            surprise = (self._lost - hint * seen) ** 2 / (hint * (1 - hint) * seen) if seen else 0.0
            weight = max(_HINT_PACKETS / max(1.0, surprise / _USUAL_SURPRISE) ** 3, _PRIOR_PACKETS)
            lost = hint * weight
        weight += self._packets
        return LossEstimate(min((lost + self._lost) / weight, _MAX_LOSS), weight)

    def on_request(self, serial: int, hint: int) -> None:
        self._hint = hint
        if 0 < serial <= _EARLY_SERIALS:
            self._early_serials.add(serial)

    def add(self, lost: float, packets: float) -> None:
        """`lost` is negative for packets that came after all."""
        self._lost, self._packets = max(0.0, self._lost + lost), self._packets + packets
        if self._packets > _MEMORY_PACKETS:
            self._lost, self._packets = self._lost * _MEMORY_PACKETS / self._packets, _MEMORY_PACKETS

    def lower_to(self, rate: float) -> float:
        """Returns how many losses are then ours."""
        ours = max(0.0, self._lost - rate * self._packets)
        self._lost -= ours
        return ours
