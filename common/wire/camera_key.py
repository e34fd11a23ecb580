"""A key for one camera, derived from the base's. Its datagrams bear a tag, from which the base derives it again."""

from typing import Self

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..binary import text_bytes

CAMERA_TAG_BYTES = 6


def derive(key: bytes, purpose: bytes, salt: bytes | None = None) -> bytes:
    return HKDF(hashes.SHA256(), 32, salt, b"stillwire 1 " + purpose).derive(key)


def camera_tag(base: bytes, name: str) -> bytes:
    """Only the base can tell whose it is, so a camera cannot search for a second name that has its own."""
    return derive(base, b"camera tag " + text_bytes(name))[:CAMERA_TAG_BYTES]


def key_for_tag(base: bytes, tag: bytes) -> bytes:
    return derive(base, b"camera key " + tag)


class CameraKey(bytes):
    tag: bytes
    name: str

    @classmethod
    def of(cls, key: bytes, tag: bytes, name: str) -> Self:
        made = cls(key)
        made.tag, made.name = tag, name
        return made

    @classmethod
    def derived(cls, base: bytes, name: str) -> Self:
        return cls.of(key_for_tag(base, tag := camera_tag(base, name)), tag, name)
