"""Sealing datagrams with ChaCha20-Poly1305.

Every sealer draws a random 96-bit salt, derives its own key from it, and counts its datagrams.
So no nonce is used twice under one key, whatever restarts or replicas share the key file.
"""

import enum
import os
from collections import OrderedDict

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..errors import FormatError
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


def derive(key: bytes, purpose: bytes, salt: bytes | None = None) -> bytes:
    return HKDF(hashes.SHA256(), 32, salt, b"stillwire 1 " + purpose).derive(key)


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
            salt = os.urandom(_SALT_BYTES)
            self._lead, self._counter = lead(Kind.SEALED) + salt, 0
            self._cipher = ChaCha20Poly1305(derive(self._key, self._role.value, salt))
        header = self._lead + self._counter.to_bytes(_COUNTER_BYTES)
        nonce = self._counter.to_bytes(12)
        self._counter += 1
        return header + self._cipher.encrypt(nonce, datagram, header)


class _Peer:
    def __init__(self, cipher: ChaCha20Poly1305) -> None:
        self.cipher = cipher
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
        if (kind_of(datagram) == Kind.SEALED) != bool(self._key):
            raise KeyMismatch(Problem.KEY_NEEDED if self._key else Problem.NO_KEY)
        if not self._key:
            return datagram
        salt, header = datagram[2 : 2 + _SALT_BYTES], datagram[:_HEADER_BYTES]
        counter = int.from_bytes(header[2 + _SALT_BYTES :])
        peer = self._peers.get(salt) or _Peer(ChaCha20Poly1305(derive(self._key, self._role.value, salt)))
        try:
            plain = peer.cipher.decrypt(counter.to_bytes(12), datagram[_HEADER_BYTES:], header)
        except InvalidTag:
            raise KeyMismatch(Problem.WRONG_KEY) from None
        if self._drops_replays and not peer.is_fresh(counter):
            raise FormatError("a replayed datagram")
        self._peers[salt] = peer
        self._peers.move_to_end(salt)
        if len(self._peers) > _REMEMBERED_SALTS:
            self._peers.popitem(last=False)
        return plain
