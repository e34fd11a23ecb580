"""AX.25 UI frames, which carry a callsign and are all that most TNCs take."""

import re

from ..errors import UsageError

HEADER_BYTES = 16
_DESTINATION = "STWIRE"
_ADDRESS_BYTES, _MOST_ADDRESSES = 7, 10
_RESERVED, _COMMAND, _LAST = 0x60, 0x80, 0x01
_UI, _POLL, _NO_LAYER_3 = 0x03, 0x10, 0xF0


def parse_callsign(text: str) -> str:
    callsign = str(text).strip().upper()
    if not re.fullmatch(r"[A-Z0-9]{1,6}(-([0-9]|1[0-5]))?", callsign):
        raise UsageError(f"'{text}' is not a callsign: up to 6 letters and digits, then -0 to -15 if wanted")
    return callsign


def ui_frame(callsign: str, payload: bytes) -> bytes:
    return _address(_DESTINATION, _COMMAND) + _address(callsign, _LAST) + bytes([_UI, _NO_LAYER_3]) + payload


def payload_of(frame: bytes) -> bytes | None:
    """None unless it is a UI frame. Digipeaters may have added to its addresses."""
    end = next((at + 1 for at, byte in enumerate(frame[: _MOST_ADDRESSES * _ADDRESS_BYTES]) if byte & _LAST), 0)
    if end < 2 * _ADDRESS_BYTES or end % _ADDRESS_BYTES or len(frame) < end + 2 or frame[end] & ~_POLL != _UI:
        return None
    return frame[end + 2 :]


def source_of(frame: bytes) -> str:
    """The callsign that sent it, or "" if it has none."""
    if payload_of(frame) is None:
        return ""
    name, ssid = bytes(byte >> 1 for byte in frame[_ADDRESS_BYTES:][:6]).decode().strip(), frame[13] >> 1 & 15
    return (f"{name}-{ssid}" if ssid else name) * name.isalnum()


def _address(callsign: str, bits: int) -> bytes:
    name, _, ssid = callsign.partition("-")
    return bytes([*(letter << 1 for letter in name.ljust(6).encode()), _RESERVED | bits | int(ssid or 0) << 1])
