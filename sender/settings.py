"""What an operator can set. Each field is also a flag of `serve`, an environment variable and a keyword."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from ..common import units
from ..common.errors import UsageError
from ..common.framing.ax25 import parse_callsign
from ..common.framing.framing import parse_parity
from ..common.links.radio_address import parse_duty_cycle
from ..common.pictures.file_names import parse_camera_name
from ..common.pictures.image_out import parse_format
from ..common.spec import MAX_CODED_BYTES, MAX_PIXELS
from ..common.system.hook import parse_command
from ..common.video.cameras import parse_camera_rate, parse_camera_size


def switch(value: str | bool) -> bool:
    answers = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(("0", "false", "no", "off", ""), False)
    if str(value).lower() not in answers:
        raise UsageError(f"'{value}' is not true or false")
    return answers[str(value).lower()]


def names(value: str | Iterable[str]) -> tuple[str, ...]:
    return (parse_camera_name(value),) if isinstance(value, str) else tuple(map(parse_camera_name, value))


def _pacing(value: str) -> str:
    if value not in ("adaptive", "fixed"):
        raise UsageError(f"'{value}' is not adaptive or fixed")
    return value


def _setting(default: Any, read: Callable[[Any], Any], text: str) -> Any:
    return field(default=default, metadata={"read": read, "help": text})


@dataclass(frozen=True)
class Settings:
    rate: float | None = _setting(None, units.bit_rate, "the most to send to one client, such as 2Mbit")
    pacing: str = _setting("adaptive", _pacing, "adaptive, or fixed for 16 packets every 20 ms")
    duty_cycle: float | None = _setting(None, parse_duty_cycle, "a radio: the share of the time that it may transmit")
    key_up: float | None = _setting(None, units.seconds, "a radio: its time on the air around each transmission")
    packet_size: int | None = _setting(None, units.byte_count, "a radio: the largest frame, whatever a client asks for")
    station: str | None = _setting(None, str, "a radio: the name that clients may call (default: the callsign)")
    callsign: str | None = _setting(None, parse_callsign, "a KISS TNC: wrap frames as AX.25 from this station")
    parity: int | None = _setting(None, parse_parity, "a radio: Reed-Solomon bytes in each frame")
    camera_size: str | None = _setting(None, parse_camera_size, "a camera device: its frames, such as 1280x720")
    camera_rate: float | None = _setting(None, parse_camera_rate, "a camera device: its frames a second")
    keep_metadata: bool = _setting(False, switch, "send camera metadata, location included")
    allow_originals: bool = _setting(False, switch, "let clients fetch the very files, with all their metadata")
    behind_proxy: bool = _setting(False, switch, "tell clients apart by port, since all share the proxy's address")
    cache_size: int = _setting(256 << 20, units.byte_count, "bytes of coded pictures to keep")
    max_pixels: int = _setting(MAX_PIXELS, units.whole, "pixels in one picture")
    max_bytes: int = _setting(MAX_CODED_BYTES, units.byte_count, "bytes in one coded picture")
    max_active_bytes: int = _setting(2 << 30, units.byte_count, "bytes held by running transfers")
    max_client_active_bytes: int = _setting(1 << 30, units.byte_count, "the same for one client")
    max_transfers: int = _setting(4096, units.whole, "transfers at once")
    max_client_transfers: int = _setting(1024, units.whole, "the same for one client")
    max_request_rate: int = _setting(10_000, units.whole, "new transfers a second")
    max_client_request_rate: int = _setting(2000, units.whole, "the same for one client")
    max_jobs: int = _setting(128, units.whole, "pictures and listings being coded or waiting to be")
    max_client_jobs: int = _setting(64, units.whole, "the same for one client")
    max_coding_time: float = _setting(300.0, units.seconds, "seconds that one job may wait and run")
    max_videos: int = _setting(8, units.whole, "live video streams, each with an encoder of its own")
    max_client_videos: int = _setting(4, units.whole, "the same for one client")
    max_connections: int = _setting(512, units.whole, "TCP connections")
    max_client_connections: int = _setting(128, units.whole, "the same for one client")
    inbox_max_bytes: int = _setting(64 << 20, units.byte_count, "bytes in one coded picture that is pushed")
    inbox_rate: float | None = _setting(None, units.bit_rate, "the most that one camera may push, such as 1Mbit")
    inbox_min_free: int = _setting(100_000_000, units.byte_count, "bytes to leave free on the inbox's disk")
    revoke: tuple[str, ...] = _setting((), names, "a camera whose pushes are refused; repeat it for several")
    format: str = _setting("png", parse_format, "the inbox's files: png, jpeg, avif or webp")
    exec: tuple[str, ...] | None = _setting(None, parse_command, "run this with the path of each finished picture")
    idle_timeout: float = _setting(15.0, units.seconds, "seconds before a silent transfer or connection is dropped")
    drain_timeout: float = _setting(20.0, units.seconds, "seconds that running transfers get after SIGTERM")

    @classmethod
    def from_keywords(cls, **given: Any) -> "Settings":
        readers = {setting.name: setting.metadata["read"] for setting in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in readers:
                raise UsageError(f"a sender has no setting '{name}'")
            if value is None:
                continue
            try:
                values[name] = readers[name](value)
            except UsageError as error:
                raise UsageError(f"{name}: {error}") from None
            if not values[name] and ("max_" in name or name == "idle_timeout"):
                raise UsageError(f"{name} must be more than 0")
        if values.get("max_pixels", 0) > MAX_PIXELS:
            raise UsageError(f"max_pixels cannot be raised above {MAX_PIXELS:,}")
        return cls(**values)
