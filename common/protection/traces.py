"""Loss traces: text files of 0s and 1s, and what the probe saves."""

import codecs
import itertools
import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import FormatError, StillwireError, VersionError, reason
from ..spec import MAX_LOSS, Spec
from .channel import Channel

PROBE_VERSION = 1
_MAX_FILE_BYTES = 256 << 20
_SEPARATORS = r"\s,;|\"'\[\]()\x1a\ufeff\u200b"
# What spreadsheets leave where a value is lacking, which must not pass for a title, a comment or a separator.
_MISSING_VALUE = re.compile(r"#(?:N/A|DIV/0!|REF!|VALUE!)|^\W*(?:nan|inf|n/a)\b|(?:^|[01])[,;]{2,}[01]|^[,;][01]", re.I)
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Recording:
    channel: Channel
    losses: tuple[bool, ...] = ()  # empty when the file holds only a summary


def burst_lengths(losses: Sequence[bool]) -> list[int]:
    return [sum(1 for _ in run) for lost, run in itertools.groupby(losses) if lost]


def fitted_channel(losses: Sequence[bool]) -> Channel:
    bursts = burst_lengths(losses)
    return Channel(sum(bursts) / len(losses), sum(bursts) / len(bursts) if bursts else 1.0)


def read_recording(path: str | os.PathLike[str]) -> Recording:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except (OSError, TypeError) as error:
        raise StillwireError(f"cannot read {path}: {reason(error)}") from None
    try:
        if len(data) > _MAX_FILE_BYTES:
            raise FormatError("it is too large to be a trace")
        return parse_recording(data)
    except FormatError as error:
        raise type(error)(f"{os.fsdecode(path)}: {error}") from None


def planned_channel(loss: Any, burst: Any, path: str | os.PathLike[str] | None) -> tuple[Any, Any]:
    """The loss and burst to plan for: those given, and otherwise the file's."""
    if path is None:
        return loss, burst
    channel = read_recording(path).channel
    return (
        min(channel.loss, MAX_LOSS) if loss is None else loss,
        min(channel.burst or 1.0, 10_000) if burst is None else burst,
    )


def one_shot_spec(loss: Any = None, burst: Any = None, channel: Any = None, **given: Any) -> Spec:
    """How to code a picture that gets no repair."""
    loss, burst = planned_channel(loss, burst, channel)
    return Spec.from_keywords(loss=loss, burst=burst, single_shot=True, **given)


def parse_recording(data: bytes) -> Recording:
    text = _decode(data)
    if text.lstrip().startswith("{"):
        return _from_probe(text)
    losses = _from_digits(text)
    return Recording(fitted_channel(losses), losses)


def _decode(data: bytes) -> str:
    for mark, encoding in _BOMS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2] and len(data) > 1:  # UTF-16 with no mark: digits leave every other byte zero
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page: only a title or a no-break space can be affected
        return data.decode("latin-1")


def _from_digits(text: str) -> tuple[bool, ...]:
    """A # starts a comment, and one line of words before the digits is a title."""
    digits: list[str] = []
    title = ""
    for number, line in enumerate(text.splitlines(), 1):
        if gap := _MISSING_VALUE.search(line):
            raise FormatError(f"line {number} has a missing value, '{gap[0].strip()}': write 0 or 1")
        line = line.partition("#")[0]
        bare = re.sub(f"[{_SEPARATORS}]", "", re.sub(r"(?<=[01])\.0+(?:[eE]\+?0+)?(?!\d)", "", line))
        if stray := re.search("[^01]", bare):
            if not digits and not title and re.match(r"[^\W\d]", bare) and not re.search("[01]{8}", bare):
                title = line
                continue
            raise FormatError(f"line {number} holds {stray[0]!r}: write 0 for a packet that arrived, 1 for one lost")
        if re.search(r"\w[\"\s]*[,;\t][\"\s]*\w", title) and re.search(r"[01]\W+[01]", line) and digits:
            raise FormatError(f"its title '{title.strip()}' names several columns: keep only the one of 0s and 1s")
        if bare:
            digits.append(bare)
    if not digits:
        raise FormatError("it holds no 0s or 1s")
    return tuple(digit == "1" for digit in "".join(digits))


def _from_probe(text: str) -> Recording:
    """One object or several. Rounds are pooled; they must be of one host."""
    rounds: list[dict[str, Any]] = []
    decoder, at = json.JSONDecoder(), 0
    while (start := re.compile(r"\S").search(text, at)) is not None:
        try:
            found, at = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError):
            if rounds and "\n" not in text[start.start() :].strip():  # a round still being appended
                break
            raise FormatError("it is not valid JSON") from None
        if not isinstance(found, dict) or not isinstance(found.get("version"), int):
            raise FormatError("it is not a result of 'stillwire probe'")
        if found["version"] != PROBE_VERSION:
            raise VersionError(
                f"it is probe format version {found['version']}; this release reads version {PROBE_VERSION}"
            )
        rounds.append(found)
    hosts = sorted({f"{each.get('host')}:{each.get('port')}" for each in rounds})
    if len(hosts) > 1:
        raise FormatError(f"it holds results for several hosts ({', '.join(hosts[:3])}): keep the lines of one")
    if not (rounds := [each for each in rounds if each.get("received") != 0 or "error" not in each]):
        raise FormatError("the probe got no answer, so it says nothing of the route")
    if not (rounds := [each for each in rounds if not each.get("own_queue")]):
        raise FormatError("the probe overloaded the link, so its loss is not the route's: probe again, more slowly")
    if all(isinstance(each.get("trace"), str) for each in rounds):
        losses = _from_digits("\n".join(each["trace"] for each in rounds))
        return Recording(fitted_channel(losses), losses)
    sent = lost = bursts = 0.0
    for each in rounds:
        count, loss, burst = each.get("sent", 1), each.get("loss"), each.get("mean_burst") or 1
        if not (_within(count, 1, 1e15) and _within(loss, 0, 1) and _within(burst, 1, 1e15)):
            raise FormatError("its 'sent', 'loss' or 'mean_burst' is missing or out of range")
        sent, lost, bursts = sent + count, lost + count * loss, bursts + count * loss / burst
    return Recording(Channel(min(1.0, lost / sent), max(1.0, lost / bursts) if bursts else 1.0))


def _within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, int | float) and low <= value <= high and math.isfinite(value)
