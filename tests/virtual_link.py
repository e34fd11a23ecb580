"""The two protocol cores joined by a scripted link, in virtual time."""

import heapq
import itertools
import math
import random
from collections import deque

from stillwire.common.errors import FormatError
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.erasure import Level
from stillwire.common.protection.ladder import ladder
from stillwire.common.protection.planner import capacity
from stillwire.common.spec import Spec
from stillwire.common.system.datagrams import Peer
from stillwire.common.wire.frame import Kind
from stillwire.common.wire.keys import Opener, Role, Sealer, seal_overhead
from stillwire.common.wire.messages import ENVELOPE_BYTES, Query, Want, parse_message
from stillwire.common.wire.packet import CodedPicture
from stillwire.receiver.download import Download, Route
from stillwire.sender.core import SenderCore
from stillwire.sender.prepared import Prepared
from stillwire.sender.settings import Settings
from stillwire.sender.tokens import Tokens

IP_HEADERS = 28


class OnePicture:
    """Random bytes, protected as a picture of that size would be."""

    def __init__(self, size, spec, key=None, seed=0):
        levels = ladder(size, spec.packet_size - ENVELOPE_BYTES - seal_overhead(key), 120)
        needed = max(level.source_count for level in levels)
        self.coding = CodedPicture(Kind.PICTURE, levels, random.Random(seed).randbytes(capacity(levels)), needed)
        self.prepared = Prepared.from_coded(self.coding, spec)

    def peek(self, query):
        return self.prepared

    def obtain(self, query, picture_id, client):
        return self.prepared

    def matches(self, received):
        parts, offset = [], 0
        for level in self.coding.levels:
            parts.append(Level(*level).recover(received.payloads, offset)[0].tobytes())
            offset += level.width
        return b"".join(parts) == self.coding.stream


class Direction:
    def __init__(self, rng, rtt, loss, burst, bit_rate, queue, policed):
        self._losses = Channel(loss, burst).losses(rng)
        self.delay, self._bit_rate, self._queue, self._policed = rtt / 2, bit_rate, queue, policed
        self._departures = deque()
        self.offered = self.dropped = self.carried = 0

    def arrival(self, size, now):
        self.offered += size
        while self._departures and self._departures[0] <= now:
            self._departures.popleft()
        if len(self._departures) > self._queue:
            self.dropped += size
            return None
        self._departures.append((self._departures[-1] if self._departures else now) + 8 * size / self._bit_rate)
        self.carried += size
        return None if next(self._losses) else (now if self._policed else self._departures[-1]) + self.delay


class World:
    def __init__(
        self,
        size=49152,
        rtt=0.1,
        loss=0.0,
        burst=None,
        bit_rate=20e6,
        queue=200,
        policed=False,
        jitter=0.0,
        duplicates=0.0,
        seed=0,
        key=None,
        spec=None,
        source=None,
        **settings,
    ):
        self.now, self.rng, self.key, self.spec = 0.0, random.Random(seed), key, spec or Spec()
        self.up, self.down = (Direction(self.rng, rtt, loss, burst, bit_rate, queue, policed) for _ in range(2))
        self.source = source or OnePicture(size, self.spec, key)
        self.drop = lambda datagram, upward: False
        self.sent = []  # (time, datagram) from the sender
        self.requests = []
        self.timer_step = 0.0  # how coarse the clock is
        self.address = ("192.0.2.1", 5000)
        self.route, self.downloads, self.finished_at = Route(), {}, {}
        self._jitter, self._duplicates, self._settings = jitter, duplicates, Settings.from_keywords(**settings)
        self._events, self._order = [], itertools.count()
        self._sealer, self._opener = Sealer(key, Role.CLIENT), Opener(key, Role.SENDER)
        self.restart_sender(b"secret")

    def restart_sender(self, secret):
        tokens = Tokens(secret, lambda: 1000 + self.now)
        self.core = SenderCore(self.source, self._settings, tokens, self.key, self._from_sender)

    def fetch(self):
        download = Download(Query(Want.PICTURE, "a.png", self.spec), self.route, seal_overhead(self.key), self.now)
        self.downloads[download.id] = download
        return download

    def at(self, when, action):
        heapq.heappush(self._events, (when, next(self._order), action))

    def run(self, until=120.0):
        """Until everything has gone quiet. Returns when the last download finished."""
        while True:
            timers = [self.core.poll(self.now) or math.inf, self._events[0][0] if self._events else math.inf]
            for download in self.downloads.values():
                self._to_sender(download.poll(self.now))
                timers.append(math.inf if download.finished else download.due)
            upcoming = min(*timers, self._events[0][0] if self._events else math.inf)
            if upcoming > until:
                return max(self.finished_at.values(), default=math.inf)
            self.now = max(self.now + self.timer_step, upcoming)
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()

    def _carry(self, datagram, upward, deliver):
        arrival = (self.up if upward else self.down).arrival(len(datagram) + IP_HEADERS, self.now)
        if arrival is not None and not self.drop(datagram, upward):
            for _ in range(1 + (self.rng.random() < self._duplicates)):
                self.at(arrival + self._jitter * self.rng.random(), deliver)

    def _to_sender(self, requests):
        for datagram in map(self._sealer.seal, requests):
            self.requests.append(datagram)
            peer = Peer(self.address)
            self._carry(datagram, True, lambda d=datagram, p=peer: self.core.receive(d, p, self.now))

    def _from_sender(self, datagram, peer):
        self.sent.append((self.now, datagram))
        self._carry(datagram, False, lambda: peer.address == self.address and self.to_client(datagram))

    def to_client(self, datagram):
        try:
            message = parse_message(self._opener.open(datagram))
        except FormatError:
            return
        download = self.downloads.get(message.transfer)
        if download and not download.finished:
            download.receive(message, self.now, self.now)
            if download.finished:
                self.finished_at[download.id] = self.now
                self._to_sender(download.closing_requests())
