"""How datagrams are written to a file or a modem."""

from dataclasses import dataclass
from typing import Any

from .. import units
from ..errors import UsageError
from . import ax25, parity
from .hex_log import hex_line
from .kiss import kiss_frame
from .swp import FRAME_OVERHEAD, frame_packet

FRAMINGS = ("swp", "kiss", "hex")


def parse_parity(value: Any) -> int:
    count = units.whole(value)
    if count == 1 or count > parity.MAX_PARITY:
        raise UsageError(f"parity must be 2 to {parity.MAX_PARITY} bytes, of which half can be corrected")
    return count


@dataclass(frozen=True)
class Framing:
    kind: str = "swp"
    parity: int = 0
    callsign: str = ""
    fixed_length: int = 0

    def __post_init__(self) -> None:
        if self.callsign and self.kind != "kiss":
            raise UsageError("a callsign goes in AX.25 frames, so it needs KISS")

    @property
    def overhead(self) -> int:
        """What a radio sends besides the datagram."""
        inner = parity.HEADER_BYTES + self.parity if self.parity else FRAME_OVERHEAD * self._states_length
        return inner + ax25.HEADER_BYTES * bool(self.callsign)

    def wrap(self, datagram: bytes) -> bytes:
        if self.parity:
            datagram = parity.protect(datagram, self.parity)
        elif self._states_length:
            datagram = frame_packet(datagram)
        content = (ax25.ui_frame(self.callsign, datagram) if self.callsign else datagram).ljust(
            self.fixed_length, b"\0"
        )
        return {"kiss": kiss_frame, "hex": hex_line}.get(self.kind, bytes)(content)

    @property
    def _states_length(self) -> bool:
        return self.kind == "swp" or bool(self.fixed_length)
