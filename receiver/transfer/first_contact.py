"""The requests that ask for a token. No I/O.

Until it has one, a client gets three bytes for each that it sends, so padding buys an early
preview. But the link may be half-duplex or have a thin uplink, where padding delays all the rest.
So about 700 bytes is risked, and less on a link that is known to be slow.
"""

from collections import deque

from ...common.spec import DEFAULT_PACKET_SIZE
from ...common.wire.messages import Query, Want
from .route import Route

_FIRST_PADDING, _LAST_PADDING, _PADDING_SECONDS = 160, 260, 0.5
_OPENING_PAUSES = (0.006, 0.004, 0.004, 0.004)  # so that a link's slots show in the answers
# (pause, copies): sparing while the link may only be slow, insistent once it must be lossy.
# A half-duplex link of 1200 bit/s and 5 s first answers after 11.1 s.
_RETRIES = ((0.35, 1), (0.65, 1), (2.0, 1), (4.0, 1), (4.4, 4), (10.0, 4), (1.5, 4))
_VIDEO_RETRIES = ((0.35, 2), (0.65, 4), (1.0, 4), (1.5, 4))  # no link that slow could carry it


class FirstContact:
    def __init__(self, query: Query, in_order: bool, route: Route, now: float) -> None:
        self.due = now
        self._route, self._tries, packet_size = route, 0, query.spec.packet_size
        self._retries = _VIDEO_RETRIES if query.want == Want.VIDEO else _RETRIES
        if query.want in (Want.LISTING, Want.VIDEO) or query.spec.single_shot or route.heard_at is not None:
            first = last = 0  # nothing would come back for the padding, or it has been tried
        elif in_order:
            first, last = _FIRST_PADDING, min(_LAST_PADDING, round(_PADDING_SECONDS * route.rate) or _LAST_PADDING)
        else:
            first, last = 0, packet_size if packet_size <= DEFAULT_PACKET_SIZE else 0
        # Small first, so that a slow link answers early.
        self._opening = deque(min(size, packet_size) for size in (first, 0, 0, 0, last))
        self._copies = 1

    def sizes(self, now: float) -> list[int]:
        """What to pad each of the requests to that are to leave now."""
        sizes, route = [self._opening.popleft()] if self._opening else [0] * self._copies, self._route
        if self._opening:
            self.due = now + _OPENING_PAUSES[-len(self._opening)]
        else:
            pause, self._copies = self._retries[min(self._tries, len(self._retries) - 1)]
            self.due = now + max(pause, route.rtt, route.seconds_for(DEFAULT_PACKET_SIZE))
            self._tries += 1
        return sizes
