"""What a cell of a table means: a number however it is written, a missing value, or a time."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = frozenset(
    ("", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n")
)
_INFINITE = re.compile(r"[-+]?(inf|infinity|\u221e|nan|1\.#(inf|ind|qnan)\d*)", re.IGNORECASE)
_NO_READING = frozenset(("none", "nil", "undefined", "ovf"))
"""What Python, Lua, JavaScript and Arduino print in place of a number. Elsewhere they are words."""

_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_QUOTES_AND_CURRENCY = re.compile(r"""^=?["']|"$|[$€£¥]""")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])(\d{2,3}\1)*\d{3}((?!\1)[.,]\d*)?")
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{1,2}:\d\d")


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or a usual mark of a gap such as "NA" or "#DIV/0!"."""
    text = cell.strip().lower()
    return text in _MISSING or (text[0] == "#" and (text[-1] in "!?" or text == "#n/a"))


def is_no_reading(cell: str) -> bool:
    """Return whether a cell is what a program prints for a number that it lacks, such as "inf"."""
    return bool(_INFINITE.fullmatch(cell.strip())) or cell.strip().lower() in _NO_READING


def present(column: Iterable[str]) -> list[str]:
    """Return the cells of a column that are not gaps. Among numbers, "None" is a gap too."""
    filled = [cell for cell in column if not is_missing(cell)]
    readings = [cell for cell in filled if cell.strip().lower() not in _NO_READING]
    if len(readings) < len(filled) and all(number(cell) is not None for cell in set(readings)):
        return filled if any(map(is_boolean, readings)) else readings
    return filled


class Gaps:
    """The cells that stand for a gap: the usual ones, and those `declared` in `missing-as`.

    `numbers` has the declared ones that are numbers, such as -999.
    """

    def __init__(self, declared: Iterable[str]) -> None:
        self._words = {cell.strip().lower() for cell in declared}
        found = (number(word) for word in self._words if not is_boolean(word))
        self.numbers = [value for value in found if value is not None]

    def __contains__(self, cell: str) -> bool:
        return self.is_gap_text(cell) or (bool(self.numbers) and number(cell) in self.numbers)

    def is_gap_text(self, cell: str) -> bool:
        """Return whether a cell is a gap by its text alone, without being read as a number."""
        return is_missing(cell) or cell.strip().lower() in self._words

    def is_gap_among_numbers(self, cell: str, decimal: str) -> bool:
        """Return whether a cell of a numeric column is a gap, as "inf" and "None" are there."""
        return (
            self.is_gap_text(cell) or is_no_reading(cell) or number(cell, decimal) in self.numbers
        )

    def plain(self, cell: str) -> str:
        """Return "?" for a declared or infinite word, and any other cell unchanged."""
        word = cell.strip().lower()
        unusual = word in self._words or _INFINITE.fullmatch(word)
        return "?" if unusual and word and number(word) is None else cell


def is_time(cell: str) -> bool:
    """Return whether a cell starts like a date or a time of day."""
    return bool(_TIME.match(cell.strip()))


def is_boolean(cell: str) -> bool:
    """Return whether a cell is true, false, yes or no."""
    return cell.strip().lower() in _BOOLEANS


def is_ambiguous(cell: str) -> bool:
    """Return whether a number's one mark may be decimal or separate thousands, as in 1,234."""
    return bool(_AMBIGUOUS_NUMBER.fullmatch(_strip_formatting(cell)[0]))


def number(cell: str, decimal: str = ".") -> float | None:
    """Return the finite number in a cell, or None. `decimal` decides only an ambiguous one."""
    if is_boolean(cell):
        return _BOOLEANS[cell.strip().lower()]
    text, factor = _strip_formatting(cell)
    grouped = _GROUPED_NUMBER.fullmatch(text)
    if grouped and not (grouped[1] == decimal and _AMBIGUOUS_NUMBER.fullmatch(text)):
        text = text.replace(grouped[1], "")
    if not _PLAIN_NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", ".")) / factor
    return value if math.isfinite(value) else None


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark of most of the cells that leave no doubt, or "" if none does."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        text = _strip_formatting(cell)[0]
        if _AMBIGUOUS_NUMBER.fullmatch(text):
            continue
        if grouped := _GROUPED_NUMBER.fullmatch(text):
            votes["." if grouped[1] == "," else ","] += 1
        elif _PLAIN_NUMBER.fullmatch(text):
            for mark in votes:
                votes[mark] += mark in text
    return max(votes, key=votes.__getitem__) if any(votes.values()) else ""


def _strip_formatting(cell: str) -> tuple[str, int]:
    """Return a number's text without a spreadsheet's formatting, and what to divide it by.

    The divisor is 100 for a percentage, and negative for "(5)" or "5-".
    """
    if any("\uff01" <= character <= "\uff5e" for character in cell[:2]):  # Full-width digits.
        cell = unicodedata.normalize("NFKC", cell)
    text, factor = _QUOTES_AND_CURRENCY.sub("", cell.strip()).strip().replace("\u2212", "-"), 1
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1].strip(), -1
    elif text.endswith("-"):
        text, factor = text[:-1], -1
    if text.endswith("%"):
        text, factor = text[:-1].rstrip(), 100 * factor
    return _THOUSANDS_SPACE.sub("", text), factor
