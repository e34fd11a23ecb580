"""serial: and kiss: addresses, and what is known of the radio behind one."""

import os
import re
from dataclasses import dataclass, replace
from typing import Any

from .. import units
from ..errors import UsageError
from ..framing.ax25 import parse_callsign
from ..framing.framing import Framing, parse_parity
from ..spec import RADIO_PACKET_SIZE

_DEFAULT_BAUD, _DEFAULT_TNC_RATE = 9600, 1200
_PORT_EFFICIENCY = 0.8  # a start and a stop bit for each byte
_HDLC_BYTES, _HDLC_STUFFING = 4, 1.02  # a TNC adds flags and a checksum, and a bit after five ones
_BY_NAME = r"/dev/serial/by-\w+/[^/]+"  # its folders vanish with the last adapter


@dataclass(frozen=True)
class Radio:
    kind: str  # "serial" or "kiss"
    port: str  # a device, or the HOST:PORT of a TNC
    baud: int = 0  # 0 over TCP
    rate: float = 0.0  # bits a second on the air, if the user said
    duty_cycle: float = 1.0
    callsign: str = ""
    parity: int = 0

    def __str__(self) -> str:
        return f"{self.kind}:{self.port}"

    @property
    def framing(self) -> Framing:
        return Framing("kiss" if self.kind == "kiss" else "swp", self.parity, self.callsign)

    @property
    def byte_rate(self) -> float:
        port_rate = _PORT_EFFICIENCY * self.baud or float("inf")
        if self.kind == "serial":
            return min(self.rate or port_rate, port_rate) / 8
        return min((self.rate or _DEFAULT_TNC_RATE) / _HDLC_STUFFING, port_rate) / 8

    @property
    def header_bytes(self) -> int:
        """What goes on the air besides a datagram."""
        return self.framing.overhead + _HDLC_BYTES * (self.kind == "kiss")

    def air_time(self, datagram_bytes: int) -> float:
        return (datagram_bytes + self.header_bytes) / self.byte_rate

    def datagram_bytes(self, packet_size: int | None) -> int:
        """What is left of the largest frame."""
        return (packet_size or RADIO_PACKET_SIZE) - self.framing.overhead

    def tuned(self, rate: float | None, duty_cycle: Any = None, callsign: Any = None, parity: Any = None) -> "Radio":
        radio = replace(
            self,
            rate=rate or 0.0,
            duty_cycle=1.0 if duty_cycle is None else parse_duty_cycle(duty_cycle),
            callsign="" if callsign is None else parse_callsign(callsign),
            parity=0 if parity is None else parse_parity(parity),
        )
        if radio.callsign and self.kind != "kiss":
            raise UsageError("a callsign goes in AX.25 frames, so it needs a kiss: link")
        return radio


def parse_duty_cycle(value: Any) -> float:
    if not (share := units.fraction(value)):
        raise UsageError("a duty cycle must be more than 0")
    return share


def names_radio(text: str) -> bool:
    """Not so kiss:7420, which is a host of that name and its port."""
    return bool(re.match(r"(serial|kiss):(?!\d+(/|$))", text))


def split_radio(text: str) -> tuple[Radio, str]:
    """The radio, and the name that follows it after a slash, if any."""
    kind, _, rest = text.partition(":")
    port, asked, more = rest.partition("?")
    if asked and re.match(r"\w+=", more):
        options, _, name = more.partition("/")
        port, between = _split_port(port)
        name = between or name  # the name may come before the options too, as in a URL
    else:
        options, (port, name) = "", _split_port(rest)
    if not port:
        raise UsageError(f"'{text}' names no port: write {kind}:/dev/ttyUSB0?baud=9600")
    over_tcp = not port.startswith(("/", ".", "\\")) and ":" in port
    if over_tcp and (kind != "kiss" or options):
        raise UsageError(f"'{text}': only a TNC is reached over TCP, and it has no baud, as in kiss:127.0.0.1:8001")
    if options and not re.fullmatch(r"baud=[1-9]\d{1,7}", options):
        raise UsageError(f"'{options}' in '{text}' is not understood: the only option is baud, as in ?baud=57600")
    return Radio(kind, port, 0 if over_tcp else int(options[5:] or _DEFAULT_BAUD)), name


def _split_port(text: str) -> tuple[str, str]:
    """A device's path ends at the first part that is not a folder."""
    ends = (match.start() for match in re.finditer("/", text) if match.start())
    by_name = re.match(_BY_NAME, text)
    end = by_name.end() if by_name else next((end for end in ends if not os.path.isdir(text[:end])), len(text))
    if not os.path.exists(text[:end]) and ":" not in text[:end] and not re.match(r"/dev/|COM\d", text):
        return text, ""  # so that the error names all of a path that leads nowhere
    return text[:end], text[end + 1 :]
