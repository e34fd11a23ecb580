"""Address validation without state (RFC 9000, 8.1): a token is a time and a MAC of it and the address."""

import hmac
import time
from collections.abc import Callable

from ...common.system.datagrams import SocketAddress
from ...common.wire.frame import TOKEN_BYTES
from ...common.wire.messages import TOKEN_LIFETIME

RENEWAL_AGE = 3600
_CLOCK_SKEW = 60  # between replicas


class AnyToken:
    """For a link on which no address can be forged."""

    def issue(self, address: SocketAddress) -> bytes:
        return b""

    def age(self, token: bytes, address: SocketAddress) -> float | None:
        return 0.0


class Tokens:
    """A return visit comes from a new port, so a token is for a host. Behind a proxy it needs the port too."""

    def __init__(self, secret: bytes, by_port: bool = False, clock: Callable[[], float] = time.time) -> None:
        self._secret, self._by_port, self._clock = secret, by_port, clock

    def issue(self, address: SocketAddress) -> bytes:
        return self._token(address, (int(self._clock()) % (1 << 32)).to_bytes(4))

    def age(self, token: bytes, address: SocketAddress) -> float | None:
        """None unless the token is good for this address."""
        if not token:
            return None
        age = self._clock() % (1 << 32) - int.from_bytes(token[:4])
        good = -_CLOCK_SKEW <= age <= TOKEN_LIFETIME and hmac.compare_digest(token, self._token(address, token[:4]))
        return age if good else None

    def _token(self, address: SocketAddress, issued: bytes) -> bytes:
        port = address[1] if self._by_port else 0
        mac = hmac.digest(self._secret, b"%b%b %d" % (issued, address[0].encode(), port), "sha256")
        return (issued + mac)[:TOKEN_BYTES]
