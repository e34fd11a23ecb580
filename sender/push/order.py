"""What `put` was asked for, and whether an earlier order gave as much."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

from ...common.binary import Cursor, text_bytes
from ...common.errors import StillwireError, UsageError
from ...common.pictures.file_names import parse_camera_name
from ...common.pictures.image_in import Policy
from ...common.spec import DEFAULT_PACKET_SIZE, LOOKS, PSNR, Spec
from ...common.wire.keys import seal_overhead
from ...common.wire.offer import HELD_BYTES, NOTE_BYTES, OFFER_BYTES, ORDER_BYTES

_LEAST_NAME_BYTES = 16


@dataclass(frozen=True)
class PushOrder:
    camera: str
    spec: Spec
    policy: Policy
    key: bytes | None = None
    rate: float | None = None
    timeout: float | None = None
    reference: bool = True
    allow_originals: bool = False  # on request

    def __post_init__(self) -> None:
        parse_camera_name(self.camera)
        if self._room < _LEAST_NAME_BYTES:
            raise UsageError(f"the camera's name is too long for packets of {self.spec.packet_size} bytes")

    @property
    def has_room_for_notes(self) -> bool:
        return self._room - NOTE_BYTES >= _LEAST_NAME_BYTES

    @property
    def uses_references(self) -> bool:
        has_room = self._room - NOTE_BYTES - HELD_BYTES >= _LEAST_NAME_BYTES
        return self.reference and self.spec.tune == LOOKS and has_room

    @property
    def name_bytes(self) -> int:
        """That an offer holds. A longer name goes in the stream."""
        return self._room - NOTE_BYTES * self.has_room_for_notes - HELD_BYTES * self.uses_references

    @cached_property
    def coding(self) -> bytes:
        """All that decides how much the inbox ends up with. One tune is as good as the other."""
        spec = replace(self.spec, packet_size=DEFAULT_PACKET_SIZE, tune=PSNR)
        spec = Spec(original=True) if spec.original else spec
        return bytes([self.policy.keep_metadata or spec.original]) + spec.to_bytes()

    @property
    def tag(self) -> bytes:
        return hashlib.sha256(self.coding).digest()[:ORDER_BYTES]

    def unweighted(self) -> "PushOrder":
        return replace(self, spec=replace(self.spec, tune=PSNR))

    def is_met_by(self, coding: bytes) -> bool:
        """Where that can be told without the picture. The inbox decides the rest."""
        if coding == self.coding:
            return True
        try:
            wanted, had = self.spec, Spec.read(Cursor(coding, 1))
        except StillwireError:  # a later release's
            return False
        if had.original or wanted.original:
            return had.original
        is_as_large = not had.max_side or 0 < wanted.max_side <= had.max_side
        is_as_fine = had.lossless or 0 < wanted.size <= had.size or 0 < wanted.bpp <= had.bpp
        return is_as_large and is_as_fine and coding[0] >= self.policy.keep_metadata

    @property
    def _room(self) -> int:
        return self.spec.packet_size - seal_overhead(self.key) - OFFER_BYTES - len(text_bytes(self.camera))
