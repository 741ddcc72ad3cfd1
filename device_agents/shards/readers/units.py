"""Numbers that are written with their unit, such as 21.7*C or 1013 hPa."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from device_agents.shards.readers import cells

_WORD = r"[^\W\d_]{1,8}"
_QUANTITY = re.compile(
    r"\s*(?P<number>[-+\u2212]?[\d.,]*\d([eE][-+]?\d+)?)[ \xa0\u202f]*"
    rf"(?P<unit>([°*%] ?)?{_WORD}[23]?([/·*^]-?({_WORD}[23]?|\d))*|[°℃℉‰])\s*"
)


def split(cell: str) -> tuple[str, str]:
    """Return a cell's number and its unit. A cell that has none is returned whole, with ""."""
    found = _QUANTITY.fullmatch(cell)
    if not found or cells.number(found["number"]) is None:
        return cell, ""
    return found["number"], found["unit"]


def unit_of(column: Sequence[str]) -> str:
    """Return the unit of a column of numbers, or "" if it has none, or holds names such as 3B.

    Over 90% of its distinct cells must be numbers. They are names if they are whole and end in
    different letters, or are all one and the same word.
    """
    if not any(split(cell)[1] for cell in cells.present(column[:: len(column) // 20 + 1])):
        return ""
    distinct = set(cells.present([cell for cell in column if not cells.is_no_reading(cell)]))
    numbers = [part for part in map(split, distinct) if cells.number(part[0]) is not None]
    units = Counter(unit for _, unit in numbers if unit)
    if len(numbers) <= 0.9 * len(distinct) or 2 * sum(units.values()) < len(numbers):
        return ""
    is_whole = all(number.isdecimal() for number, _ in numbers)
    is_one_word = len(distinct) == 1 and min(distinct).isalnum()
    if is_whole and (is_one_word or len(set(map(spelling, units))) > 1):
        return ""
    return min(units, key=lambda unit: (-units[unit], unit))


def without(unit: str, column: Sequence[str]) -> Sequence[str]:
    """Return the cells of a column without `unit`. Those in another unit stay as they are."""
    if not unit:
        return column
    parts = {cell: split(cell) for cell in set(column)}
    same = {own for _, own in parts.values() if spelling(own) == spelling(unit)}
    return [parts[cell][0] if parts[cell][1] in same else cell for cell in column]


def spelling(unit: str) -> str:
    """Return a unit for comparing: *C, °C and C are one."""
    return re.sub(r"^[°º*] ?(?=.)", "", unicodedata.normalize("NFKC", unit.replace("º", "°")))
