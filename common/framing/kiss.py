"""KISS, the framing between a computer and a TNC."""

from collections.abc import Iterator

from ..spec import MAX_PACKET_SIZE
from .ax25 import source_of
from .radio_frame import datagram_in

_END, _ESCAPE, _ESCAPED_END, _ESCAPED_ESCAPE = b"\xc0", b"\xdb", b"\xdb\xdc", b"\xdb\xdd"
_DATA, _COMMAND_BITS = 0, 0x0F  # the other bits are the TNC's port
_LONGEST_FRAME = 3 * MAX_PACKET_SIZE


def kiss_frame(content: bytes) -> bytes:
    return _END + bytes([_DATA]) + content.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + _END


class KissScanner:
    def __init__(self) -> None:
        self._begun = b""
        self.callsign, self.framing_bytes = "", 0  # of the last frame

    def feed(self, piece: bytes) -> Iterator[bytes]:
        *frames, begun = (self._begun + piece).split(_END)
        self._begun = begun[-_LONGEST_FRAME:]
        for escaped in frames:
            frame = escaped.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
            if frame and frame[0] & _COMMAND_BITS == _DATA and (datagram := datagram_in(frame[1:])):
                self.callsign, self.framing_bytes = source_of(frame[1:]), len(frame) - 1 - len(datagram)
                yield datagram
