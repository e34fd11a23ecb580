"""Loss traces: text files of 0s and 1s, and what the probe saves."""

import itertools
import json
import logging
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..errors import FormatError, StillwireError, VersionError, reason
from ..spec import MAX_LOSS, Spec
from ..text import decode_text
from .channel import Channel
from .trace_text import parse_digits

T = TypeVar("T")

PROBE_VERSION = 1
_MAX_FILE_BYTES = 256 << 20
_BETWEEN_ROUNDS = re.compile(r"[\s,\[\]\x1a\ufeff]*")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    channel: Channel
    losses: bytes = field(default=b"", repr=False)  # 1 for each packet lost; empty when the file holds only a summary


def burst_lengths(losses: Sequence[bool]) -> list[int]:
    return [sum(1 for _ in run) for lost, run in itertools.groupby(losses) if lost]


def fitted_channel(losses: bytes) -> Channel:
    lost, bursts = losses.count(1), losses.count(b"\0\1") + losses[0]
    return Channel(lost / len(losses), lost / bursts if bursts else 1.0)


def read_recording(path: str | os.PathLike[str]) -> Recording:
    return parse_file(path, parse_recording)


def parse_file(path: str | os.PathLike[str], parse: Callable[[bytes], T]) -> T:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except (OSError, TypeError) as error:
        raise StillwireError(f"cannot read {path}: {reason(error)}") from None
    try:
        if len(data) > _MAX_FILE_BYTES:
            raise FormatError(f"it is over the limit of {_MAX_FILE_BYTES >> 20} MiB for a trace")
        return parse(data)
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
    text = decode_text(data)
    if re.match(r"\s*\[?\s*{", text):
        return _from_probe(text)
    losses = parse_digits(text)
    return Recording(fitted_channel(losses), losses)


def _from_probe(text: str) -> Recording:
    """One object or several, in lines or in an array. Rounds are pooled; they must be of one host."""
    rounds: list[dict[str, Any]] = []
    decoder, at = json.JSONDecoder(), 0
    while (gap := _BETWEEN_ROUNDS.match(text, at)) and (start := gap.end()) < len(text):
        try:
            found, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            number = text.count("\n", 0, start) + 1
            if not rounds or "\n" in text[start:].strip() or re.search(r",\s*}\W*$", text[-64:]):
                raise FormatError(f"it is not valid JSON, from line {number} on") from None
            log.warning("line %d of the probe's results is cut short, so its round is left out", number)
            break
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
        losses = parse_digits("\n".join(each["trace"] for each in rounds))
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
