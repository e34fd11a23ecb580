"""The two ends of each contestant in video.py. Run as a program, this is a camera and its sender.

Frame n is taken at `start` + n × INTERVAL, by the clock that both ends share. A viewer notes (when, n, image).
"""

import asyncio
import fcntl
import json
import socket
import struct
import sys
import time
from contextlib import aclosing, suppress

import numpy as np
from harness import background
from network import SERVER
from PIL import Image

import stillwire
from stillwire.common.errors import FormatError
from stillwire.common.system.runtime import run
from stillwire.common.video.vp9 import Vp9Decoder, Vp9Encoder

INTERVAL, BIT_RATE = 0.2, 128_000
_PORT, _RELAY_PORT, _SIOCOUTQNSD, _SRT_PAYLOAD = 7420, 7421, 0x894B, 1200
_FRAME, _PIECE = struct.Struct("!HI"), struct.Struct("!HBB")


def shots(clip, start):
    """Always the newest frame, once."""
    number = -1
    while (number := max(number + 1, int((time.time() - start) / INTERVAL))) < len(clip):
        time.sleep(max(0, start + number * INTERVAL - time.time()))
        yield number, Image.fromarray(clip[number])


def _budget(share):
    return round(share * BIT_RATE / 8 * INTERVAL)


async def publish(clip, start):
    async with stillwire.Sender(host=SERVER, port=_PORT) as sender:
        frames = shots(clip, start)
        while shot := await asyncio.to_thread(next, frames, None):
            sender.publish("camera", shot[1])


async def follow(start, end, shown, keep=lambda frame: frame.image, **options):
    """A still does not say which frame it is."""
    with suppress(TimeoutError):
        async with asyncio.timeout(end - time.time()):
            while True:
                await asyncio.sleep(max(0.1, start + 0.1 - time.time()))
                with suppress(stillwire.StillwireError):
                    async with aclosing(stillwire.follow(f"{SERVER}/camera", **options)) as frames:
                        async for frame in frames:
                            number = frame.taken_at and int((frame.taken_at + 0.01 - start) / INTERVAL)
                            shown.append((time.time(), number, keep(frame)))


def send_tcp(clip, start, share):
    """With BBR. Like ours, it drops a frame before coding while the last has not left."""
    with socket.create_server((SERVER, _PORT)) as server:
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
        connection, encoder = server.accept()[0], Vp9Encoder()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for number, image in shots(clip, start):
        if not struct.unpack("i", fcntl.ioctl(connection, _SIOCOUTQNSD, bytes(4)))[0]:
            for frame in encoder.encode(image, _budget(share)):
                connection.sendall(_FRAME.pack(number, len(frame.data)) + frame.data)


def view_tcp(start, end, shown):
    time.sleep(max(0, start - time.time()))
    with suppress(TimeoutError), socket.create_connection((SERVER, _PORT), end - start) as connection:
        decoder, file = Vp9Decoder(), connection.makefile("rb")
        while (left := end - time.time()) > 0:
            connection.settimeout(left)
            number, size = _FRAME.unpack(file.read(_FRAME.size))
            image = decoder.decode(file.read(size))
            shown.append((time.time(), number, image))


def send_srt(clip, start, share, key_interval):
    """Through srt-live-transmit, which `srt_relay` starts. What SRT gives up on is mended by the next key frame."""
    encoder = Vp9Encoder({"error-resilient": "default", "g": str(key_interval)})
    out = socket.socket(type=socket.SOCK_DGRAM)
    for number, image in shots(clip, start):
        for frame in encoder.encode(image, _budget(share)):
            pieces = [frame.data[at : at + _SRT_PAYLOAD] for at in range(0, len(frame.data), _SRT_PAYLOAD)]
            for place, piece in enumerate(pieces):
                out.sendto(_PIECE.pack(number, place, len(pieces)) + piece, ("127.0.0.1", _RELAY_PORT))


def srt_relay(side, sends, latency):
    local, options = f"udp://127.0.0.1:{_RELAY_PORT}", f"latency={round(1000 * latency)}&conntimeo=20000"
    ends = (local, f"srt://:{_PORT}?{options}") if sends else (f"srt://{SERVER}:{_PORT}?{options}", local)
    return background([*side.prefix, "srt-live-transmit", "-q", *ends])


def view_srt(end, shown):
    """A whole frame is shown even if its reference is missing, which scores better than freezing."""
    decoder, pieces = Vp9Decoder(), {}
    with suppress(TimeoutError), socket.socket(type=socket.SOCK_DGRAM) as source:
        source.bind(("127.0.0.1", _RELAY_PORT))
        while (left := end - time.time()) > 0:
            source.settimeout(left)
            number, _, count = _PIECE.unpack_from(datagram := source.recv(2000))
            pieces.setdefault(number, []).append(datagram[_PIECE.size :])
            if len(pieces[number]) == count:
                with suppress(FormatError):
                    if image := decoder.decode(b"".join(pieces.pop(number))):
                        shown.append((time.time(), number, image))


if __name__ == "__main__":
    kind, path, start, settings = json.loads(sys.argv[1])
    frames = np.load(path, mmap_mode="r")
    if kind in ("tcp", "srt"):
        (send_tcp if kind == "tcp" else send_srt)(frames, start, **settings)
    else:
        run(publish(frames, start))
