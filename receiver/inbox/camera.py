"""An inbox's connection to one run of one camera, through the daemon's own link."""

import random
import time
from collections.abc import Callable

from ...common.errors import FormatError, NoAnswer
from ...common.links.address import Endpoint
from ...common.links.dialling import Place
from ...common.links.radio_address import Radio
from ...common.links.udp import header_bytes
from ...common.rate_limit import Bucket
from ...common.system.datagrams import Peer
from ...common.wire.messages import AMPLIFICATION, Code, Status
from ...common.wire.offer import MOST_UNANSWERED_BYTES, Offer
from ...common.wire.segments import SHORT_TRANSFER_BYTES, Piece
from ..client.connection import Connection, OnMessage
from ..transfer.download import Download
from ..transfer.floor import ASK_AGAIN_SECONDS, Floor
from ..transfer.patience import Patience
from ..transfer.radio_route import RadioRoute
from ..transfer.route import Remembered, Route
from ..transfer.route_meter import Message

_BACK_OFF_REQUESTS = 4
_RATE_SLACK, _BURST_BYTES = 1.25, 1 << 15


class Camera(Connection):
    """Its address is wherever its last datagram came from, since a NAT may move it at any time."""

    def __init__(
        self,
        offer: Offer,
        peer: Peer,
        key: bytes | None,
        radio: Radio | None,
        floor: Floor,
        remembered: Remembered | None,
        most_rate: float | None,
    ) -> None:
        route: Route
        if radio:
            route = RadioRoute(radio, remembered, floor)
        else:
            rate = min(filter(None, (offer.rate, most_rate)), default=0) / 8
            route = Route((remembered or Remembered())._replace(token=b"\0"), rate, header_bytes(peer.address))
        super().__init__(radio or Endpoint(*peer.address[:2]), Place(0, peer.address), key, route)
        self.peer, self.heard_at, self.packet_size = peer, 0.0, offer.packet_size
        self._credit, self._downloads = 0, dict[str, Download]()
        self.expected: dict[str, int] = {}  # by handle, the id of the picture that was offered
        self._unsaid: dict[bytes, Status] = {}
        self._bucket = Bucket(_RATE_SLACK * most_rate / 8, _BURST_BYTES) if most_rate else None

    def bind(self, send: Callable[[bytes, Peer], None], by_transfer: dict[bytes, "Camera"]) -> None:
        self._station_send, self._by_transfer = send, by_transfer

    async def run(self, download: Download, on_message: OnMessage, patience: Patience) -> None:
        self._by_transfer[download.id[:SHORT_TRANSFER_BYTES]] = self
        self._downloads[download.query.name] = download
        try:
            await super().run(download, on_message, patience)
        finally:
            self._by_transfer.pop(download.id[:SHORT_TRANSFER_BYTES], None)
            self._downloads.pop(download.query.name, None)

    def hear(self, size: int, peer: Peer, now: float) -> None:
        self.route.silence.end()
        credit = self._credit * (peer.address[0] == self.peer.address[0])
        self.peer, self.heard_at, self._credit = peer, now, min(credit + AMPLIFICATION * size, MOST_UNANSWERED_BYTES)

    def take(self, message: Message, size: int, peer: Peer, now: float) -> bool:
        is_ours = self.is_running(message.transfer) and peer.camera == self.peer.camera
        if not is_ours or (self._bucket and not self._bucket.take(now, size)):
            return False
        download = self._running[message.transfer[:SHORT_TRANSFER_BYTES]].download
        if _picture_in(message) not in (None, self.expected.get(download.query.name)):
            download.fail(NoAnswer("another picture answers to its handle"))  # an older camera has been restarted
            self.drive_all()
            return False
        self.hear(size, peer, now)
        try:
            self.deliver(message, size, time.monotonic(), now)
        except FormatError:
            return False
        self.drive_all()
        return True

    def after_backing_off(self, answer_again: Callable[[], None]) -> None:
        """On a radio, our last answer may have collided with another inbox's."""
        if isinstance(route := self.route, RadioRoute):
            self._loop.call_later(random.uniform(0, _BACK_OFF_REQUESTS * route.request_seconds), answer_again)
        else:
            answer_again()

    def prompt(self, handle: str, now: float) -> None:
        """It offers again what is being fetched, so it has missed a request."""
        if download := self._downloads.get(handle):
            download.prompt(now)
            self.drive_all()

    def answer(self, status: Status) -> None:
        if not isinstance(self.route, RadioRoute):
            return self._say(status)
        if not self._unsaid:
            self._loop.call_soon(self._say_in_turn, self.route)
        self._unsaid[status.transfer] = status

    def _say_in_turn(self, route: RadioRoute) -> None:
        now = time.monotonic()
        if now < route.airtime.rested_at or not route.floor.claim(self, now):
            self._loop.call_later(max(ASK_AGAIN_SECONDS, route.airtime.rested_at - now), self._say_in_turn, route)
            return
        while self._unsaid:
            self._say(self._unsaid.popitem()[1])

    def _say(self, status: Status) -> None:
        """A refusal's text may be cut to fit. A receipt may not."""
        room = self.packet_size if status.code == Code.STORED else min(self._credit, self.packet_size)
        self._send_request(status.to_bytes(room - self.seal_bytes))

    def _send_request(self, request: bytes) -> None:
        if (size := len(request) + self.seal_bytes) <= self._credit:
            self._credit -= size
            self._station_send(request, self.peer)

    def _read_link(self) -> None:
        """The daemon reads it."""


def _picture_in(message: Message) -> int | None:
    if isinstance(message, Status):
        return None
    return message.picture_id if isinstance(message, Piece) else 0
