"""Sealing datagrams with ChaCha20-Poly1305.

Every sealer draws a random 96-bit salt, derives its own key from it, and counts its datagrams.
So no nonce is used twice under one key, whatever restarts or replicas share the key file.
With a camera's own key half of the salt is its tag, so its count starts at random.
"""

import enum
import os
import secrets
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ..errors import FormatError
from .camera_key import CAMERA_TAG_BYTES, CameraKey, derive, key_for_tag
from .frame import Kind, kind_of, lead
from .messages import Problem

_SALT_BYTES, _COUNTER_BYTES, _TAG_BYTES = 12, 4, 16
_HEADER_BYTES = 2 + _SALT_BYTES + _COUNTER_BYTES
_REPLAY_WINDOW = 256
_REMEMBERED_SALTS = 8192


class Role(enum.Enum):
    """Who sealed a datagram. Each has its own keys, so that nothing can be reflected back."""

    CLIENT = b"client"
    SENDER = b"sender"
    ONE_WAY = b"one-way"


class KeyMismatch(FormatError):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return {
            Problem.KEY_NEEDED: "it is not encrypted, but a key is in use here",
            Problem.WRONG_KEY: "it is encrypted with another key, or damaged",
        }.get(self.problem, "it is encrypted: give --key-file")


def seal_overhead(key: bytes | None) -> int:
    return _HEADER_BYTES + _TAG_BYTES if key else 0


class Sealer:
    """With no key, datagrams pass unchanged."""

    def __init__(self, key: bytes | None, role: Role) -> None:
        self._key, self._role = key, role
        self.overhead = seal_overhead(key)
        self._counter = 1 << 8 * _COUNTER_BYTES

    def seal(self, datagram: bytes) -> bytes:
        if not self._key:
            return datagram
        if self._counter >> 8 * _COUNTER_BYTES:
            tag = self._key.tag if isinstance(self._key, CameraKey) else b""
            salt = tag + os.urandom(_SALT_BYTES - len(tag))
            self._lead, self._counter = lead(Kind.SEALED) + salt, secrets.randbits(31) if tag else 0
            self._cipher = ChaCha20Poly1305(derive(self._key, self._role.value, salt))
        header = self._lead + self._counter.to_bytes(_COUNTER_BYTES)
        nonce = self._counter.to_bytes(12)
        self._counter += 1
        return header + self._cipher.encrypt(nonce, datagram, header)


class _Peer:
    def __init__(self, key: bytes, role: Role, salt: bytes, tag: bytes = b"") -> None:
        self.cipher, self.tag = ChaCha20Poly1305(derive(key, role.value, salt)), tag
        self._highest, self._seen = -1, 0

    def is_fresh(self, counter: int) -> bool:
        """Records the counter too. One far behind counts as replayed."""
        if counter > self._highest:
            ahead = min(counter - self._highest, _REPLAY_WINDOW)
            self._highest, self._seen = counter, (self._seen << ahead) % (1 << _REPLAY_WINDOW)
        behind = self._highest - counter
        if behind >= _REPLAY_WINDOW or self._seen >> behind & 1:
            return False
        self._seen |= 1 << behind
        return True


class Opener:
    """Opens what `role` sealed. Only requests and offers have effects, so only their reader `drops_replays`."""

    def __init__(self, key: bytes | None, role: Role, drops_replays: bool = False) -> None:
        self._key, self._role, self._drops_replays = key, role, drops_replays
        self._peers: OrderedDict[bytes, _Peer] = OrderedDict()

    def open(self, datagram: bytes) -> bytes:
        return self.open_any(datagram, from_cameras=False)[0]

    def open_any(self, datagram: bytes, from_cameras: bool) -> tuple[bytes, bytes]:
        """With the tag of the camera whose own key sealed it, if one's did."""
        if (kind_of(datagram) == Kind.SEALED) != bool(self._key):
            raise KeyMismatch(Problem.KEY_NEEDED if self._key else Problem.NO_KEY)
        if not self._key:
            return datagram, b""
        salt, header = datagram[2 : 2 + _SALT_BYTES], datagram[:_HEADER_BYTES]
        counter = int.from_bytes(header[2 + _SALT_BYTES :])
        for peer in self._candidates(self._key, salt, from_cameras):
            with suppress(InvalidTag):
                plain = peer.cipher.decrypt(counter.to_bytes(12), datagram[_HEADER_BYTES:], header)
                break
        else:
            raise KeyMismatch(Problem.WRONG_KEY)
        if self._drops_replays and not peer.is_fresh(counter):
            raise FormatError("a replayed datagram")
        self._peers[salt] = peer
        self._peers.move_to_end(salt)
        if len(self._peers) > _REMEMBERED_SALTS:
            self._peers.popitem(last=False)
        return plain, peer.tag

    def _candidates(self, key: bytes, salt: bytes, from_cameras: bool) -> Iterator[_Peer]:
        if (known := self._peers.get(salt)) and (from_cameras or not known.tag):
            yield known
            return
        yield _Peer(key, self._role, salt)
        if from_cameras:
            yield _Peer(key_for_tag(key, tag := salt[:CAMERA_TAG_BYTES]), self._role, salt, tag)
