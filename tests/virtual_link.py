"""The two protocol cores joined by a scripted link, in virtual time."""

import heapq
import itertools
import math
import random

from stillwire.common.errors import FormatError
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.erasure import capacity
from stillwire.common.protection.ladder import ladder
from stillwire.common.spec import Spec
from stillwire.common.system.datagrams import Peer
from stillwire.common.wire.frame import Kind
from stillwire.common.wire.keys import Opener, Role, Sealer, seal_overhead
from stillwire.common.wire.messages import ENVELOPE_BYTES, Query, Want, parse_message
from stillwire.common.wire.packet import CodedPicture
from stillwire.receiver.transfer.assembly import Assembly
from stillwire.receiver.transfer.download import Download
from stillwire.receiver.transfer.radio_route import RadioRoute
from stillwire.receiver.transfer.route import Route
from stillwire.receiver.video.live_download import LiveDownload
from stillwire.sender.congestion.choice import pacing_for
from stillwire.sender.settings import Settings
from stillwire.sender.transfer.core import SenderCore
from stillwire.sender.transfer.payload import Payload
from stillwire.sender.transfer.tokens import AnyToken, Tokens
from stillwire.simulation.capacity import Even
from stillwire.simulation.pipe import HalfDuplex, Pipe

IP_HEADERS = 28


class OnePicture:
    """Random bytes: as a stream, and in packets protected as a picture of that size would be."""

    def __init__(self, size, spec, key=None, seed=0):
        self._size, self._spec, self._key, self._seed, self._packets = size, spec, key, seed, None
        self.in_order = Payload.from_stream(random.Random(seed).randbytes(size))

    @property
    def packets(self):
        if self._packets is None:
            levels = ladder(self._size, self._spec.packet_size - ENVELOPE_BYTES - seal_overhead(self._key), 120)
            needed = max(level.source_count for level in levels)
            data = random.Random(self._seed).randbytes(capacity(levels))
            self._coded = CodedPicture(Kind.PICTURE, levels, data, needed)
            self._packets = Payload.from_coded(self._coded, self._spec)
        return self._packets

    def peek(self, demand, request):
        return self.in_order if demand.in_order else self.packets

    def obtain(self, demand, request, client):
        return self.peek(demand, request)

    def matches(self, download):
        if download.assembly:
            return download.assembly.complete and download.assembly.stream.data == self.in_order.stream
        parts, offset = [], 0
        for level in self.packets and self._coded.levels:
            parts.append(level.recover(download.received.payloads, offset)[0].tobytes())
            offset += level.width
        return b"".join(parts) == self._coded.stream


class World:
    """A `turnaround` makes the link half-duplex. An uneven `link` takes the place of the rates and `rtt`."""

    def __init__(
        self,
        size=49152,
        rtt=0.1,
        loss=0.0,
        burst=None,
        bit_rate=20e6,
        up_rate=None,
        turnaround=None,
        queue=200,
        policed=False,
        jitter=0.0,
        duplicates=0.0,
        seed=0,
        key=None,
        spec=None,
        source=None,
        route=None,
        in_order=True,
        radio=None,
        link=None,
        **settings,
    ):
        self.now, self.rng, self.key, self.spec = 0.0, random.Random(seed), key, spec or Spec()
        shared = None if turnaround is None else HalfDuplex(turnaround)
        capacities = (link.up, link.down) if link else (Even(up_rate or bit_rate), Even(bit_rate))
        self.up, self.down = (
            Pipe(each, (link.rtt if link else rtt) / 2, queue, Channel(loss, burst).losses(self.rng), shared, policed)
            for each in capacities
        )
        self.source = source or OnePicture(size, self.spec, key)
        self.drop = lambda datagram, upward: False
        self.on_arrival = lambda download: None
        self.sent = []  # (time, datagram) from the sender
        self.requests = []
        self.timer_step = 0.0  # how coarse the clock is
        self.address = ("192.0.2.1", 5000)
        self.radio, self._header_bytes = radio, radio.header_bytes if radio else IP_HEADERS
        self.route, self.downloads, self.finished_at = route or (RadioRoute(radio) if radio else Route()), {}, {}
        self._in_order = in_order and not self.spec.single_shot
        self._jitter, self._duplicates, self._settings = jitter, duplicates, Settings.from_keywords(**settings)
        self._events, self._order = [], itertools.count()
        self._sealer, self._opener = Sealer(key, Role.CLIENT), Opener(key, Role.SENDER)
        self.restart_sender(b"secret")

    def restart_sender(self, secret):
        tokens = AnyToken() if self.radio else Tokens(secret, clock=lambda: 1000 + self.now)
        pacing = pacing_for(self.radio, self._settings)
        self.core = SenderCore(self.source, self._settings, tokens, self.key, self._from_sender, pacing)

    def fetch(self, assembly=None, want=Want.PICTURE, **options):
        assembly = assembly or (Assembly() if self._in_order else None)
        query = Query(want, "a.png", self.spec)
        kind = LiveDownload if want == Want.VIDEO else Download
        download = kind(query, self.route, seal_overhead(self.key), self.now, assembly, **options)
        self.downloads[download.id[:4]] = download
        return download

    def at(self, when, action):
        heapq.heappush(self._events, (when, next(self._order), action))

    def run(self, until=120.0):
        """Until everything has gone quiet. Returns when the last download finished."""
        while True:
            timers = [self.core.poll(self.now) or math.inf]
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
        arrival = (self.up if upward else self.down).arrival(len(datagram) + self._header_bytes, self.now)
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

    def to_client(self, datagram, arrived_at=None):
        try:
            message = parse_message(self._opener.open(datagram))
        except FormatError:
            return
        download = self.downloads.get(message.transfer[:4])
        if download and not download.finished:
            download.receive(message, len(datagram), arrived_at or self.now, self.now)
            self.on_arrival(download)
            if download.finished:
                self.finished_at[download.id] = self.now
                self._to_sender(download.closing_requests(self.now))
