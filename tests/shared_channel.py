"""Any number of KISS TNCs on one half-duplex channel, with no carrier sense. It suits virtual time."""

import asyncio
import random
import time
from collections import defaultdict
from functools import partial

from stillwire.common.framing.kiss import kiss_frame

KEY_UP, TAIL, HDLC_BYTES = 0.3, 0.1, 4  # as Dire Wolf's


class SharedChannel:
    """Frames that overlap another station's transmission are lost, and bit errors are passed on."""

    def __init__(self, bit_rate, bit_errors=0.0, seed=0):
        self.bit_errors, self.collisions = bit_errors, 0
        self.keyed, self.frames = defaultdict(list), defaultdict(list)  # by station: [start, end], and contents
        self._bit_rate, self._rng, self._servers, self._writers = bit_rate, random.Random(seed), [], {}

    async def __aenter__(self):
        return self

    async def __aexit__(self, *exception):
        for each in (*self._servers, *self._writers):
            each.close()

    async def tnc(self, station, port=0):
        """Its address."""
        self._servers.append(server := await asyncio.start_server(partial(self._serve, station), "127.0.0.1", port))
        return f"kiss:127.0.0.1:{server.sockets[0].getsockname()[1]}"

    def busiest_share(self, station, seconds):
        """Of any stretch of so many seconds, the most that it was on the air."""
        keyed = self.keyed[station]
        on_air = (
            sum(max(0, min(end, first + seconds) - start) for start, end in keyed[at:])
            for at, (first, _) in enumerate(keyed)
        )
        return max(on_air) / seconds

    async def _serve(self, station, reader, writer):
        self._writers[writer], begun = station, b""
        while data := await _read(reader):
            *frames, begun = (begun + data).split(b"\xc0")
            for frame in filter(None, frames):
                self._transmit(station, frame[1:].replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb"))
        del self._writers[writer]
        writer.close()

    def _transmit(self, station, frame):
        now, keyed = time.monotonic(), self.keyed[station]
        if not keyed or now > keyed[-1][1] - TAIL:
            keyed.append([start := max(now, keyed[-1][1]) if keyed else now, start + KEY_UP + TAIL])
        start = keyed[-1][1] - TAIL
        keyed[-1][1] += (seconds := 8 * (len(frame) + HDLC_BYTES) / self._bit_rate)
        self.frames[station].append(frame)
        asyncio.get_running_loop().call_later(start + seconds - now, self._land, station, frame, start, start + seconds)

    def _land(self, station, frame, start, end):
        others = (span for other, keyed in self.keyed.items() if other != station for span in keyed[-3:])
        if any(first < end and start < last for first, last in others):
            self.collisions += 1
            return
        damaged, at = bytearray(frame), 0.0
        while self.bit_errors and (at := at + self._rng.expovariate(self.bit_errors)) < 8 * len(frame):
            damaged[int(at) // 8] ^= 1 << int(at) % 8
        for writer, hearer in self._writers.items():
            if hearer != station and not writer.is_closing():
                writer.write(kiss_frame(bytes(damaged)))


async def _read(reader):
    try:
        return await reader.read(1 << 16)
    except ConnectionError:
        return b""
