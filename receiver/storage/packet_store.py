"""The packets of a listener's unfinished pictures, kept so that they outlast a restart. All of this blocks.

Whatever goes wrong with the disk, the only effect is that more packets are needed.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from ...common.framing.packet_file import PacketReader
from ...common.framing.swp import frame_packet
from ...common.system.cache_folder import CacheFolder
from ...common.wire.packet import Identity, Packet

_MOST_FILES, _MOST_BYTES = 256, 256 << 20


class PacketStore:
    """A packet file for each picture. Listeners with another folder or another key share none."""

    def __init__(self, output: Path, key: bytes | None) -> None:
        self._folder = CacheFolder("heard", _MOST_FILES, _MOST_BYTES)
        self._owner = os.fsencode(output.resolve()) + b"\0" + (key or b"")

    def load(self, identity: Identity) -> list[Packet]:
        with suppress(OSError), open(self._folder.path / self._name(identity), "rb") as file:
            return [packet for packet in PacketReader(None).read(file) if packet.identity == identity]
        return []

    def add(self, packets: list[Packet]) -> None:
        identity = packets[0].identity
        name, size = self._name(identity), identity.needed * identity.payload_bytes
        with suppress(OSError):
            if size < _MOST_BYTES // 2:
                begun = (self._folder.path / name).exists()
                with self._folder.append_to(name) if begun else self._folder.create(name, size) as file:
                    file.write(b"".join(frame_packet(packet.to_bytes()) for packet in packets))

    def forget(self, identity: Identity) -> None:
        self._folder.remove(self._name(identity))

    def _name(self, identity: Identity) -> str:
        return hashlib.sha256(self._owner + identity.described).hexdigest()[:32] + ".swp"
