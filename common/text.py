"""Text as people and spreadsheets save it, and as spreadsheets read it."""

import codecs
from typing import TypeVar

T = TypeVar("T")

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def decode_text(data: bytes) -> str:
    """For files whose meaning is in ASCII."""
    for mark, encoding in _BOMS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[0:64:2].count(0), data[1:64:2].count(0)
    if 2 * max(even, odd) > len(data[:64]) // 2 > 0:  # UTF-16 with no mark: ASCII leaves every other byte zero
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page: only a title, a quote or a no-break space can be affected
        return data.decode("latin-1")


def csv_cell(value: T) -> T | str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r"))
    return f"'{value}" if is_formula else value
