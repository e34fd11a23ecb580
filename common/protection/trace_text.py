"""A trace as text: 0 for a packet that arrived and 1 for one lost, however it was typed or exported."""

import re
from collections.abc import Iterator

from ..errors import FormatError

_SEPARATORS = r"\s,;|\"'\[\]()\x1a\ufeff\u200b"
# What spreadsheets leave where a value is lacking, which must not pass for a title, a comment or a separator.
_MISSING_VALUE = re.compile(r"#(?:N/A|DIV/0!|REF!|VALUE!)|^\W*(?:nan|inf|n/a)\b|(?:^|[01])[,;]{2,}[01]|^[,;][01]", re.I)
_TO_BITS = bytes.maketrans(b"01", b"\0\1")
_CHUNK = 1 << 20


def parse_digits(text: str) -> bytes:
    """A byte for each packet. A # starts a comment, and one line of words before the digits is a title."""
    parts: list[bytes] = []
    title, before = "", 0
    for lines in _chunks(text):
        while lines and not parts:
            line, before = lines.pop(0), before + 1
            bare = _bare(line, before)
            if not title and re.match(r"[^\W\d]", bare) and not re.search("[01]{8}", bare):
                title = line.partition("#")[0]
            elif bare:
                parts.append(_bits(bare, before))
        several_columns = re.search(r"\w[\"\s]*[,;\t][\"\s]*\w", title)
        # A long trace has few different lines, so each is read once.
        read = {}
        for line in dict.fromkeys(lines):
            try:
                read[line] = _bits(_bare(line, 0), 0)
            except FormatError:
                number = before + lines.index(line) + 1
                _bits(_bare(line, number), number)
            if several_columns and re.search(r"[01]\W+[01]", line.partition("#")[0]):
                raise FormatError(f"its title '{title.strip()}' names several columns: keep only the one of 0s and 1s")
        if lines:
            parts.append(b"".join(map(read.__getitem__, lines)))
        before += len(lines)
    if not parts:
        raise FormatError("it holds no 0s or 1s")
    return b"".join(parts)


def _chunks(text: str) -> Iterator[list[str]]:
    line_end, start = re.compile(r"\r\n?|\n"), 0
    while start < len(text):
        end = match.end() if (match := line_end.search(text, start + _CHUNK)) else len(text)
        yield text[start:end].splitlines()
        start = end


def _bare(line: str, number: int) -> str:
    if line.isascii() and not line.encode().translate(None, b"01 \t,;") and not _may_lack_a_value(line):
        return line.encode().translate(None, b" \t,;").decode()  # patterns are slow on a line of millions
    if gap := _MISSING_VALUE.search(line):
        raise FormatError(f"line {number} has a missing value, '{gap[0].strip()}': write 0 or 1")
    return re.sub(f"[{_SEPARATORS}]+", "", re.sub(r"(?<=[01])\.0+(?:[eE]\+?0+)?(?!\d)", "", line.partition("#")[0]))


def _may_lack_a_value(line: str) -> bool:
    return line.startswith((",", ";")) or ",," in line.replace(";", ",")


def _bits(bare: str, number: int) -> bytes:
    if not bare.isascii() or bare.encode().translate(None, b"01"):
        raise FormatError(
            f"line {number} holds {bare.lstrip('01')[0]!r}: write 0 for a packet that arrived, 1 for one lost"
        )
    return bare.encode().translate(_TO_BITS)
