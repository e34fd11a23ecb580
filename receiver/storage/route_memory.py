"""Routes, remembered for the life of the process, and by the commands on disk too."""

import hashlib
import json
import math
import time
from collections import OrderedDict
from contextlib import suppress

from ...common.spec import MAX_PACKET_SIZE, MIN_PACKET_SIZE
from ...common.system.cache_folder import CacheFolder
from ...common.system.datagrams import SocketAddress
from ...common.wire.frame import TOKEN_BYTES
from ...common.wire.messages import TOKEN_LIFETIME
from ..transfer.route import Remembered

ROUTE_VERSION = 1
_MOST_ROUTES, _MOST_FILE_BYTES = 1024, 1024
_LIFETIME = TOKEN_LIFETIME - 2 * 3600  # a token in use is renewed hourly
_LIMITS = {"rtt": 600, "rate": 1e10, "loss": 1, "loss_packets": 1000}
_LATER_LIMITS = {"hint_bytes": 1e9, "hint_rate": 1e11, "packet_size": MAX_PACKET_SIZE, "size_tried_at": 1e11}

_in_process: OrderedDict[SocketAddress, tuple[float, Remembered]] = OrderedDict()


class RouteMemory:
    def recall(self, address: SocketAddress) -> Remembered | None:
        saved_at, route = _in_process.get(address, (-math.inf, None))
        return route if abs(time.time() - saved_at) < _LIFETIME else None

    def keep(self, address: SocketAddress, route: Remembered) -> None:
        _in_process.pop(address, None)
        _in_process[address] = time.time(), route
        if len(_in_process) > _MOST_ROUTES:
            _in_process.popitem(last=False)


class RouteFiles(RouteMemory):
    """A file that cannot be read or written is a route not remembered."""

    def __init__(self) -> None:
        self._folder = CacheFolder("routes", _MOST_ROUTES, _MOST_ROUTES * _MOST_FILE_BYTES)

    def recall(self, address: SocketAddress) -> Remembered | None:
        with suppress(OSError), open(self._folder.path / _file_name(address), "rb") as file:
            return parse_route(file.read(_MOST_FILE_BYTES), time.time())
        return None

    def keep(self, address: SocketAddress, route: Remembered) -> None:
        with suppress(OSError), self._folder.create(_file_name(address), _MOST_FILE_BYTES) as file:
            file.write(route_bytes(route, time.time()))


def route_bytes(route: Remembered, now: float) -> bytes:
    fields = {"version": ROUTE_VERSION, "saved": round(now), **route._asdict(), "token": route.token.hex()}
    return json.dumps(fields).encode() + b"\n"


def parse_route(data: bytes, now: float) -> Remembered | None:
    with suppress(ValueError, TypeError, KeyError, OverflowError, RecursionError):
        fields = dict.fromkeys(_LATER_LIMITS, 0) | json.loads(data)  # release 1.1 kept none of those
        token = bytes.fromhex(fields["token"])
        sane = len(token) <= TOKEN_BYTES and all(
            0 <= fields[name] <= most for name, most in (_LIMITS | _LATER_LIMITS).items()
        )
        if sane and fields["version"] == ROUTE_VERSION and abs(now - fields["saved"]) < _LIFETIME:
            rate = fields["rate"] * (fields["rate"] >= 1)
            size = int(fields["packet_size"]) * (fields["packet_size"] >= MIN_PACKET_SIZE)
            numbers = {name: fields[name] for name in (*_LIMITS, *_LATER_LIMITS)} | {"rate": rate, "packet_size": size}
            return Remembered(token, udp_blocked=bool(fields["udp_blocked"]), **numbers)
    return None


def _file_name(address: SocketAddress) -> str:
    return hashlib.sha256(f"{address[0]} {address[1]}".encode()).hexdigest()[:32] + ".json"
