"""Logs with one packet a line, in hexadecimal, among whatever else a gateway or a terminal prints."""

import re
from collections.abc import Callable, Iterator

from ..spec import MAX_PACKET_SIZE
from .radio_frame import datagram_in

_LONGEST_LINE = 8 * MAX_PACKET_SIZE
_LEAST_DIGITS = 20
_STRAY_DIGITS = 24  # at each end: neighbouring columns, such as a time or a length, can pass for hexadecimal
_DECORATION = re.compile(rb"\x1b\[[0-9;]*[A-Za-z]|\b0[xX]|\\x")
_RUN = re.compile(rb"[0-9A-Fa-f]{%d,}" % _LEAST_DIGITS)
_GROUPS = re.compile(rb"(?<![0-9A-Za-z])(?:(?:[0-9A-Fa-f]{2})+(?![0-9A-Za-z])[\s,;:.|\[\]<>{}$'\"\xa0\xc2-]*){2,}")
_DIGITS = re.compile(rb"[0-9A-Fa-f]+")


def hex_line(content: bytes) -> bytes:
    return content.hex().encode() + b"\n"


class HexScanner:
    def __init__(self, is_packet: Callable[[bytes], bool]) -> None:
        self._is_packet, self._begun = is_packet, b""

    def feed(self, piece: bytes) -> Iterator[bytes]:
        """An empty piece ends the log."""
        # Without its zeros, UTF-16 of either byte order is ASCII.
        *lines, begun = re.split(rb"[\r\n]", self._begun + (piece.replace(b"\0", b"") if piece else b"\n"))
        self._begun = begun[-_LONGEST_LINE:]
        for line in lines:
            first = None
            for datagram in filter(None, map(datagram_in, _readings(_DECORATION.sub(b"", line)))):
                if self._is_packet(datagram):
                    first = datagram
                    break
                first = first or datagram
            if first:
                yield first


def _readings(line: bytes) -> Iterator[bytes]:
    for run in _RUN.findall(line):
        for start in range(len(run) % 2, 5, 2):  # a label such as "data" may end in digits
            yield bytes.fromhex(run[start:].decode())
    for spaced in _GROUPS.findall(line):
        groups = _DIGITS.findall(spaced)
        if len(data := bytes.fromhex(b"".join(groups).decode())) >= _LEAST_DIGITS // 2:
            for start in _margins(groups):
                yield from (data[start : len(data) - end] for end in _margins(groups[::-1]))


def _margins(groups: list[bytes]) -> Iterator[int]:
    digits = 0
    for group in groups:
        yield digits // 2
        if (digits := digits + len(group)) > _STRAY_DIGITS:
            return
