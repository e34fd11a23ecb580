"""What one frame of a radio holds, once its ends are known."""

from ..wire.frame import looks_like_datagram
from . import ax25
from .swp import FrameScanner


def datagram_in(frame: bytes) -> bytes | None:
    """It may be behind an AX.25 header, and may have a length or parity. None for another program's frame."""
    payload = ax25.payload_of(frame) or frame
    if looks_like_datagram(payload):
        return payload
    return next(FrameScanner().feed(frame), None)
