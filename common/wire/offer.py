"""A camera's word that it has a picture. The inbox then fetches it, back along the same path."""

import hashlib
from typing import NamedTuple

from ..binary import Cursor, bytes_text, sized, text_bytes, varint
from ..errors import FormatError
from ..spec import MAX_CODED_BYTES, MAX_PACKET_SIZE, MIN_PACKET_SIZE
from .frame import Kind, frame

SESSION_BYTES, ORIGIN_BYTES = 4, 12
OFFER_BYTES = 48  # at most, besides its two names


def origin_of(file_hash: bytes, region: str = "") -> bytes:
    return hashlib.sha256(file_hash + region.encode()).digest()[:ORIGIN_BYTES]


class Offer(NamedTuple):
    transfer: bytes  # the camera's session, then a count; the inbox's answer bears it
    picture_id: int
    length: int
    origin: bytes  # a hash of the original, the same however it is coded
    camera: str
    name: str
    packet_size: int
    rate: int = 0  # of the link, in bits a second, if the camera was told it
    preview: bool = False  # only the start is offered, for now
    is_original: bool = False  # the stream holds the very file

    @property
    def handle(self) -> str:
        """The name by which the inbox asks for it."""
        return self.transfer[SESSION_BYTES:].hex().lstrip("0")

    def to_bytes(self) -> bytes:
        numbers = varint(self.preview + 2 * self.is_original, self.length, self.packet_size, self.rate)
        names = sized(text_bytes(self.camera)) + sized(text_bytes(self.name))
        return frame(Kind.OFFER, self.transfer + self.picture_id.to_bytes(4) + self.origin + numbers + names)

    @classmethod
    def read(cls, transfer: bytes, picture_id: int, cursor: Cursor) -> "Offer":
        origin = cursor.take(ORIGIN_BYTES)
        flags, length, packet_size, rate = (cursor.varint() for _ in range(4))
        if not 0 < length <= MAX_CODED_BYTES or not MIN_PACKET_SIZE <= packet_size <= MAX_PACKET_SIZE:
            raise FormatError("an offer with impossible numbers")
        camera, name = bytes_text(cursor.sized()), bytes_text(cursor.sized())
        return cls(
            transfer, picture_id, length, origin, camera, name, packet_size, rate, bool(flags & 1), bool(flags & 2)
        )
