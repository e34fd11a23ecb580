"""Values as people type them: 20%, 50 kB, 100kbit, 300ms."""

import math
import re
from numbers import Real

from .errors import UsageError

_QUANTITY = re.compile(r"\s*\+?((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([^\d\s.,][^\s]*)?\s*", re.ASCII)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_SECONDS = {"": 1, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}


def _split(value: str | float, example: str) -> tuple[float, str]:
    if isinstance(value, Real) and not isinstance(value, bool):
        if not math.isfinite(value) or value < 0:
            raise UsageError(f"{value} must be a finite number, zero or more")
        return float(value), ""
    text = str(value).replace("\u00a0", " ").replace("\u202f", " ")
    if re.search(r"\d,\d", text):
        raise UsageError(f"'{value}' is ambiguous: write decimals with a point, and no thousands separator")
    if text.strip().startswith("-"):
        raise UsageError(f"'{value}' must not be negative")
    if not (match := _QUANTITY.fullmatch(text)) or not math.isfinite(float(match[1])):
        raise UsageError(f"'{value}' is not {example}")
    return float(match[1]), match[2] or ""


def number(value: str | float) -> float:
    amount, unit = _split(value, "a number")
    if unit:
        raise UsageError(f"'{value}' is not a plain number")
    return amount


def whole(value: str | float) -> int:
    amount = number(value)
    if not amount.is_integer():
        raise UsageError(f"'{value}' is not a whole number")
    return int(amount)


def fraction(value: str | float) -> float:
    amount, unit = _split(value, "a share such as 20% or 0.2")
    if unit not in ("", "%"):
        raise UsageError(f"'{value}' is not a share such as 20% or 0.2")
    if not unit and 1 < amount <= 100:
        raise UsageError(f"'{value}' is ambiguous: write {amount:g}% or {amount / 100:g}")
    share = amount / 100 if unit else amount
    if share > 1:
        raise UsageError(f"'{value}' is more than 100%")
    return share


def byte_count(value: str | float) -> int:
    amount, unit = _split(value, "a size such as 50kB or 1.5MB")
    match = re.fullmatch(r"([kmg]i?)?(b|bytes?)?", unit, re.IGNORECASE)
    if not match:
        raise UsageError(f"'{value}' is not a size in bytes, such as 50kB, 48KiB or 1.5MB")
    prefix = match[1] or ""
    if match[2] == "b" and prefix[:1] in ("M", "G"):
        raise UsageError(f"'{value}' is ambiguous: b can mean bits; write {amount:g}{prefix}B for bytes")
    return round(amount * _PREFIXES[prefix.lower()])


def bit_rate(value: str | float) -> float:
    amount, unit = _split(value, "a rate such as 100kbit")
    match = re.fullmatch(r"(?i:([kmg]i?)?)((?i:bits?(?:/s)?)|bps|b/s|B/s|Bps)?", unit)
    if not match:
        raise UsageError(f"'{value}' is not a clear rate: write 100kbit for bits, or 100kB/s for bytes")
    rate = amount * _PREFIXES[(match[1] or "").lower()] * (8 if match[2] in ("B/s", "Bps") else 1)
    if rate < 50:
        raise UsageError(f"'{value}' is under 50 bits a second: give a unit, as in 100kbit or 2Mbit")
    return rate


def seconds(value: str | float) -> float:
    amount, unit = _split(value, "a time such as 300ms or 2s")
    if unit.lower() == "m":
        raise UsageError(f"'{value}' is ambiguous: write {amount:g}min or {amount:g}ms")
    if unit.lower() not in _SECONDS:
        raise UsageError(f"'{value}' is not a time such as 300ms, 2s, 5min or 1h")
    return amount * _SECONDS[unit.lower()]


def interval(value: str | float) -> float:
    """Between pictures, where m can only be minutes."""
    if not (amount := seconds(re.sub(r"(?<=[\d\s.])m\s*$", "min", value) if isinstance(value, str) else value)):
        raise UsageError("an interval must be more than 0")
    return amount


def show_seconds(count: float) -> str:
    for unit, scale in (("days", 86400), ("h", 3600), ("min", 60)):
        if count >= 2 * scale:
            return f"{count // scale:.0f} {unit}"
    return f"{max(0, count):.0f} s"


def show_bytes(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"
