"""Sorting the packets of orb-dct video into frames. No I/O."""

from typing import NamedTuple

from ...common.video.orb_dct.syntax import Header, read_header

_MOST_PACKETS, _REORDERING_FRAMES = 4096, 100


class Gathered(NamedTuple):
    header: Header
    packets: list[bytes]

    @property
    def complete(self) -> bool:
        return len(self.packets) >= self.header.packets


class FrameGatherer:
    """A frame is done when all of it has come, or a packet of a later one. What comes after that is too late."""

    def __init__(self) -> None:
        self._header: Header | None = None
        self._packets: dict[tuple[int, int], bytes] | None = None

    def add(self, datagram: bytes) -> list[Gathered]:
        header, last, done = read_header(datagram)[0], self._header, []
        if not last or header.stream != last.stream or not 0 <= last.number - header.number < _REORDERING_FRAMES:
            done, self._header, self._packets = self.flush(), header, {}
        elif header.number != last.number:
            return []
        if self._packets is not None:
            self._packets[header.description, header.first] = datagram
            if len(self._packets) >= min(header.packets, _MOST_PACKETS):
                done += self.flush()
        return done

    def flush(self) -> list[Gathered]:
        """For when nothing has come for a while."""
        packets, self._packets = self._packets, None
        return [Gathered(self._header, list(packets.values()))] if self._header and packets else []
