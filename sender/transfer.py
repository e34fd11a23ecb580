"""One transfer at the sender: which packets are in flight, and how many more to send. No I/O."""

import math
from collections import deque

from ..common.system.datagrams import Peer
from ..common.wire.messages import Request
from .congestion import Controller
from .prepared import Pending, Prepared, Refusal

_PRIOR_LOSS, _PRIOR_PACKETS, _HINT_PACKETS = 0.15, 4, 40
_MAX_LOSS = 0.8
_FIRST_FLIGHT = 12
_MARGIN = 1.0  # standard deviations of spare packets: another round trip costs more than they do


class Transfer:
    def __init__(self, request: Request, peer: Peer, client: str, now: float) -> None:
        self.peer, self.client = peer, client
        self.latest = request
        self.heard_at = now
        # After a restart, the last sender's packets are still arriving under the numbers that we send.
        self._trusted_from = now + (2 * request.rtt if request.received > _FIRST_FLIGHT else 0)
        self.outcome: Prepared | Refusal | Pending | None = None
        self.next_sequence = request.start
        self.flight: deque[tuple[int, float]] = deque()  # (sequence number, when it was sent)

    def update(self, request: Request, controller: Controller, now: float) -> bool:
        """Take in a report. Whether it shows that something arrived."""
        previous, self.latest, self.heard_at = self.latest, request, now
        self.next_sequence = max(self.next_sequence, request.reached)
        flight, resolved, sequence, sent_at = self.flight, 0, -1, 0.0
        while flight and flight[0][0] < request.reached:
            sequence, sent_at = flight.popleft()
            resolved += 1
        if resolved:
            timed = sequence == request.reached - 1 and sent_at >= self._trusted_from
            rtt = max(0.0001, now - sent_at - request.idle) if timed else None
            controller.on_resolved(resolved, min(resolved, request.lost - previous.lost), sent_at, rtt, now)
        # The last packets sent have no later ones to show that they were lost; the client's silence does.
        if flight and request.idle > 3 * request.gap:
            overdue, before = now - 1.1 * controller.rtt - 0.02 - 3 * request.gap, len(flight)
            while flight and flight[0][1] < overdue:
                flight.popleft()
            if before > len(flight):
                controller.on_expired(before - len(flight), now)
        return request.received != previous.received

    @property
    def wanted(self) -> int:
        """How many more packets to send now, so that the picture very likely completes."""
        prepared, report = self.outcome, self.latest
        if not isinstance(prepared, Prepared):
            return 0
        first_shot = prepared.shot - self.next_sequence
        if prepared.single_shot:
            return max(0, first_shot)
        missing = (
            min(report.missing, 2 * prepared.needed) if report.picture_id == prepared.picture_id else prepared.needed
        )
        hinted = (min(report.loss_hint - 1, 100) / 100, _HINT_PACKETS)
        prior, weight = hinted if report.loss_hint else (_PRIOR_LOSS, _PRIOR_PACKETS)
        seen = report.received + report.lost + weight
        loss = min((report.lost + prior * weight) / seen, _MAX_LOSS)
        mean = missing / (1 - loss)
        # Both the losses to come and the estimate of their rate are uncertain.
        spread = math.sqrt(mean * loss * (1 - loss) * (1 + mean / seen)) / (1 - loss)
        return max(0, first_shot, math.ceil(mean + _MARGIN * spread) - len(self.flight))
