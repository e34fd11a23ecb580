"""serial: and kiss: addresses, and what is known of the radio behind one."""

import os
import re
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .. import units
from ..binary import text_bytes
from ..errors import UsageError
from ..framing.ax25 import parse_callsign
from ..framing.framing import Framing, parse_parity
from ..spec import MIN_PACKET_SIZE, RADIO_PACKET_SIZE
from .airtime import Airtime

_DEFAULT_BAUD, _DEFAULT_TNC_RATE = 9600, 1200
_PORT_EFFICIENCY = 0.8  # a start and a stop bit for each byte
_HDLC_BYTES, _HDLC_STUFFING = 4, 1.02  # a TNC adds flags and a checksum, and a bit after five ones
_KEY_UP_SECONDS = 0.45  # Dire Wolf keys up 0.3 s before a transmission, and stays on 0.1 s after it
_PREAMBLE_BYTES = 32  # the time of LoRa's preamble, header and checksum, which a serial module adds to every frame
_SHORT_BYTES, _STATIONS = 100, (1 << 14) - 1
RADIO_KEYWORDS = ("duty_cycle", "key_up", "callsign", "parity", "station")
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
    key_up: float | None = None
    station: str = ""  # a sender's own name, or the one that a client calls
    frame_bytes: int = 0  # a sender's limit, if it has one

    def __str__(self) -> str:
        return f"{self.kind}:{self.port}"

    @cached_property
    def airtime(self) -> Airtime:
        """The one account that its link and its timers share."""
        key_up = _KEY_UP_SECONDS if self.key_up is None else self.key_up
        frames = self.air_time(_SHORT_BYTES), self.air_time(max(RADIO_PACKET_SIZE, self.frame_bytes))
        return Airtime(self.duty_cycle, key_up, *frames, queues=self.kind == "kiss")

    @property
    def called_station(self) -> int:
        return _station_number(self.station)

    @property
    def own_station(self) -> int:
        return _station_number(self.station or self.callsign)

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
        return self.framing.overhead + (_HDLC_BYTES if self.kind == "kiss" else _PREAMBLE_BYTES * (self.duty_cycle < 1))

    def air_time(self, datagram_bytes: int) -> float:
        return (datagram_bytes + self.header_bytes) / self.byte_rate

    def datagram_bytes(self, packet_size: int | None) -> int:
        """What is left of the largest frame."""
        return (packet_size or RADIO_PACKET_SIZE) - self.framing.overhead

    def two_way_datagram_bytes(self, packet_size: int | None) -> int:
        if (size := self.datagram_bytes(packet_size)) < MIN_PACKET_SIZE:
            least = MIN_PACKET_SIZE + self.framing.overhead
            raise UsageError(f"with a way back, the packet size on this link must be {least} or more")
        return size

    def tuned(self, rate: float | None, **given: Any) -> "Radio":
        readers = parse_duty_cycle, units.seconds, parse_callsign, parse_parity, str
        values: dict[str, Any] = {
            name: read(given[name])
            for name, read in zip(RADIO_KEYWORDS, readers, strict=True)
            if given.get(name) is not None
        }
        radio = replace(self, rate=rate or 0.0, frame_bytes=given.get("packet_size") or 0, **values)
        if radio.callsign and self.kind != "kiss":
            raise UsageError("a callsign goes in AX.25 frames, so it needs a kiss: link")
        return radio


def parse_duty_cycle(value: Any) -> float:
    if not (share := units.fraction(value)):
        raise UsageError("a duty cycle must be more than 0")
    return share


def _station_number(name: str) -> int:
    """As on the wire. 0 for none."""
    name = name.strip().upper().removesuffix("-0")
    return zlib.crc32(text_bytes(name)) % _STATIONS + 1 if name else 0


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
