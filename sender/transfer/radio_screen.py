"""What a sender takes from a shared radio channel, and in what form. No I/O."""

from contextlib import suppress
from dataclasses import replace

from ...common.errors import StillwireError
from ...common.links.radio_address import Radio
from ...common.spec import MIN_PACKET_SIZE
from ...common.system.datagrams import Peer
from ...common.wire.messages import Message, Request
from ...common.wire.offer import Offer
from .source import parse_query


def screened(radio: Radio, message: Message, peer: Peer) -> Message | None:
    """None if it calls another station. Its packet size is cut so that the frames fit both ends' modems."""
    if isinstance(message, Request | Offer) and message.station not in (0, radio.own_station):
        return None
    if isinstance(message, Offer):
        return message._replace(packet_size=_fitting(radio, message.packet_size, peer, peer.framing_bytes))
    if isinstance(message, Request):
        with suppress(StillwireError):
            asked = (query := parse_query(message.query)).spec.packet_size
            if (size := _fitting(radio, asked, peer, radio.framing.overhead)) < asked:
                smaller = replace(query, spec=replace(query.spec, packet_size=size))
                return message._replace(query=smaller.to_bytes())
    return message


def _fitting(radio: Radio, asked: int, peer: Peer, framing_bytes: int) -> int:
    """`framing_bytes` are those of the end that will send the packets."""
    frame = asked + peer.framing_bytes
    return max(MIN_PACKET_SIZE, min(asked, min(frame, radio.frame_bytes or frame) - framing_bytes))
