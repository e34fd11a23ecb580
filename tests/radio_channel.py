"""Two serial ports joined by a half-duplex radio channel, in real time. The benchmarks use it too."""

import heapq
import itertools
import os
import random
import select
import termios
import threading
import time
from pathlib import Path

_HANG_SECONDS = 0.05  # a transmitter stays keyed this long after its last byte


class Port:
    """A pseudo-terminal, as a modem's port looks before any program has set it up. `path` outlasts replugging."""

    def __init__(self, path):
        self.path = Path(path)
        self.plug()

    def plug(self):
        self.master, self.slave = os.openpty()
        os.set_blocking(self.master, False)
        self.path.symlink_to(os.ttyname(self.slave))

    def unplug(self):
        self.path.unlink()
        os.close(self.slave)
        os.close(self.master)

    def write(self, data):
        while data:
            assert select.select([], [self.master], [], 30)[1]
            data = data[os.write(self.master, data) :]

    def read(self, seconds=0.2):
        """Until nothing has come for so long."""
        data = b""
        while select.select([self.master], [], [], seconds)[0]:
            data += os.read(self.master, 65536)
        return data


class RadioChannel:
    """Whatever is written in one go is a frame. It takes `turnaround` to key up, and frames that overlap are lost."""

    def __init__(self, folder, bit_rate, turnaround=0.0, loss=0.0, bit_errors=0.0, echo=False, seed=0):
        self.ports = [Port(Path(folder) / name) for name in ("near", "far")]
        self.frames, self.collisions = [], 0  # frames are (side, start, end, bytes)
        self._bit_rate, self._turnaround, self._loss, self._bit_errors = bit_rate, turnaround, loss, bit_errors
        self._echo, self._rngs, self._keyed = echo, [random.Random(f"{seed} {side}") for side in (0, 1)], ([], [])
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._carry)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._stop.set()
        self._thread.join()
        for port in self.ports:
            port.unplug()

    def _carry(self):
        landing, order, masters = [], itertools.count(), [port.master for port in self.ports]
        while not self._stop.is_set():
            wait = min(0.1, max(0, landing[0][0] - time.monotonic())) if landing else 0.1
            for master in select.select(masters, [], [], wait)[0]:
                frame = self._transmit(masters.index(master), os.read(master, 65536), time.monotonic())
                heapq.heappush(landing, (frame[2], next(order), frame))
            while landing and landing[0][0] <= time.monotonic():
                self._land(*heapq.heappop(landing)[2])

    def _transmit(self, side, data, now):
        keyed = self._keyed[side]
        if not keyed or now > keyed[-1][1] + _HANG_SECONDS:
            keyed.append([now, now + self._turnaround])
        start = max(now, keyed[-1][1])
        keyed[-1][1] = start + 8 * len(data) / self._bit_rate
        self.frames.append((side, start, keyed[-1][1], data))
        return self.frames[-1]

    def _land(self, side, start, end, data):
        rng, collided = self._rngs[side], any(a < end and start < b for a, b in self._keyed[1 - side][-4:])
        self.collisions += collided
        if self._echo:
            self._hand_over(side, data)
        if rng.random() >= self._loss and not collided:
            flips = sum(
                1 << bit for bit in range(8 * len(data)) if self._bit_errors and rng.random() < self._bit_errors
            )
            self._hand_over(1 - side, (int.from_bytes(data) ^ flips).to_bytes(len(data)))

    def _hand_over(self, side, data):
        """A port that no program has set up would echo, where a real one is closed and hears nothing."""
        if not termios.tcgetattr(self.ports[side].slave)[3] & termios.ECHO:
            self.ports[side].write(data)
