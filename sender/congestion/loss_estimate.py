"""How likely the next packets are to be lost."""

from typing import NamedTuple

from ...common.wire.messages import Request

_PRIOR_LOSS, _PRIOR_PACKETS = 0.15, 4
_HINT_PACKETS, _LEAST_HINT = 60, 0.002
_USUAL_SURPRISE = 2.0  # in variances
_MAX_LOSS = 0.8


class LossEstimate(NamedTuple):
    """A beta distribution, as its mean and the number of packets that it rests on."""

    rate: float
    weight: float

    @classmethod
    def of(cls, report: Request, requests_lost: int = 0, requests_seen: int = 0) -> "LossEstimate":
        """With no hint from the client, the fate of its first requests is most of what is known."""
        lost = _PRIOR_LOSS * _PRIOR_PACKETS + requests_lost
        weight: float = _PRIOR_PACKETS + requests_lost + requests_seen
        if report.loss_hint:
            hint, seen = min(max((report.loss_hint - 1) / 100, _LEAST_HINT), _MAX_LOSS), report.received + report.lost
            # A hint that the packets so far contradict is of another link, and soon counts for nothing.
            surprise = (report.lost - hint * seen) ** 2 / (hint * (1 - hint) * seen) if seen else 0.0
            weight = max(_HINT_PACKETS / max(1.0, surprise / _USUAL_SURPRISE) ** 3, _PRIOR_PACKETS)
            lost = hint * weight
        weight += report.received + report.lost
        return cls(min((lost + report.lost) / weight, _MAX_LOSS), weight)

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
