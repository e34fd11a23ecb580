"""What the papers' schemes share: packets that each decode alone.

They form a single protection level whose source symbols are the packets, so repair works
as it does for `layered`. In hybrid mode they describe the residual left by the TCP prefix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from ..binary import Cursor, varint
from ..errors import FormatError, NothingToShowError, UsageError
from ..pictures.picture import Descriptor, Picture, Rendered
from ..pictures.planes import peak
from ..protection.erasure import Level, payload_room, width_for, width_within
from ..spec import Spec, most_useful_bytes
from ..wire.frame import Kind
from ..wire.packet import CodedPicture, Received
from . import layered
from .interface import Restorer, any_picture, unrestored

MIN_ROOM = 16


@dataclass(frozen=True)
class Arrived:
    """The packets at hand, by number, each with its cursor past the common lead."""

    descriptor: Descriptor
    count: int
    payloads: dict[int, Cursor]

    def parameters(self, read: Callable[[Cursor], Any]) -> Any:
        """Read what every packet repeats, leaving each cursor after it."""
        first, *others = self.payloads.values()
        value = read(first)
        for cursor in others:
            cursor.position = first.position
        return value


Describe = Callable[..., list[bytes]]  # (image, count, room, **options): at most count payloads of room bytes
Rebuild = Callable[[Arrived, Restorer], Image.Image]


@dataclass(frozen=True)
class Independent:
    describe: Describe
    rebuild: Rebuild

    def encode(self, picture: Picture, spec: Spec, datagram_bytes: int) -> CodedPicture:
        image, options, prefix = picture.image, spec.scheme_options(), b""
        size = picture.budget(spec)
        if spec.tcp_share:
            head, body = layered.sequential(picture, max(1, round(size * spec.tcp_share)))
            prefix = replace(head, gap=(len(body), len(body))).to_bytes() + body
            image = _combine(image, layered.decode(None, prefix, unrestored, any_picture).image, -1)
            size = max(1, size - len(body))
        # Camera metadata is too large to repeat in every packet.
        lead = replace(picture.descriptor, exif=b"").to_bytes() + varint(len(prefix))
        least = options.get("descriptions", 1)
        useful = least + most_useful_bytes(image.width * image.height) // (datagram_bytes // 2)
        count = min(spec.packets // spec.copies, useful)
        if not spec.packets or spec.size or spec.bpp:
            wanted = math.ceil(size / max(1, datagram_bytes - 32 - len(lead)) / least) * least
            count = min(count, wanted) if spec.packets else wanted
        if count < least:
            raise UsageError(f"too small a budget: {spec.scheme} needs {least * spec.copies} packets or more")
        room = width_within(count, payload_room(datagram_bytes, count)) - len(lead)
        if not spec.packets:
            room = min(room, size // count + 64)
        payloads = self.describe(image, count, require_room(room), **options)
        longest = len(lead) + max(map(len, payloads))
        level = Level(len(payloads), width_for(len(payloads), longest * len(payloads)))
        stream = b"".join((lead + payload).ljust(level.width, b"\0") for payload in payloads)
        return CodedPicture(Kind.PICTURE, (level,), stream, math.ceil(len(payloads) * spec.alpha), prefix)

    def decode(
        self, received: Received, prefix: bytes, restore: Restorer, admit: Callable[[Descriptor], None]
    ) -> Rendered:
        level = received.identity.first
        source, known = level.recover(received.payloads, 0)
        payloads = {int(number): Cursor(source[number].tobytes()) for number in np.flatnonzero(known)}
        if not payloads:
            return layered.decode(None, prefix, restore, admit)
        descriptor = Descriptor.read(Cursor(next(iter(payloads.values())).data))
        admit(descriptor)
        arrived = Arrived(descriptor, level.source_count, payloads)
        _, prefix_bytes = arrived.parameters(lambda cursor: (Descriptor.read(cursor), cursor.varint()))
        complete, coded_bytes = bool(known.all()), len(payloads) * level.width
        if not prefix_bytes:
            return Rendered(self.rebuild(arrived, restore), descriptor, complete, coded_bytes)
        if not prefix:
            raise NothingToShowError("nothing to show yet: these packets refine a TCP prefix that has not come")
        base = layered.decode(None, prefix, unrestored, admit)
        if (base.image.size, base.image.mode) != ((descriptor.width, descriptor.height), descriptor.mode):
            raise FormatError("the TCP and UDP parts are of different pictures")
        image = _combine(base.image, self.rebuild(arrived, unrestored), 1)
        return Rendered(image, base.descriptor, complete and base.complete, coded_bytes + base.coded_bytes)


def require_room(room: int) -> int:
    if room < MIN_ROOM:
        raise UsageError("the packets are too small for this scheme and picture: raise the packet size")
    return room


def chosen(choices: tuple[Any, ...], number: int) -> Any:
    """The option that a packet names by its number."""
    if number >= len(choices):
        raise FormatError("a packet names a scheme option that does not exist")
    return choices[number]


def mean_bytes(planes: np.ndarray, mode: str) -> bytes:
    """Each component's mean in a byte, to stand in where everything is lost."""
    means = planes.mean(axis=(1, 2)) * 256 / (peak(mode) + 1)
    return means.round().clip(-128, 127).astype(np.int8).tobytes()


def mean_levels(data: bytes, mode: str) -> np.ndarray:
    return np.frombuffer(data, np.int8).astype(np.float32) * ((peak(mode) + 1) // 256)


def _combine(image: Image.Image, other: Image.Image, sign: int) -> Image.Image:
    """Subtract to a residual around mid-grey, or add such a residual back."""
    top, pixels = peak(image.mode), np.asarray(image)
    total = pixels + sign * (np.asarray(other, np.int32) - (top + 1) // 2)
    return Image.frombytes(image.mode, image.size, total.clip(0, top).astype(pixels.dtype).tobytes())
