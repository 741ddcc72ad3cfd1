"""Numbers that are written with their unit, such as 21.7*C or 1013 hPa."""

from __future__ import annotations

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence

from device_agents.shards.readers import cells

_WORD = r"[^\W\d_]{1,8}"
_QUANTITY = re.compile(
    r"\s*(?P<number>[-+\u2212]?[\d.,]*\d([eE][-+]?\d+)?)[ \xa0\u202f]*"
    rf"(?P<unit>(([°*%']|deg) ?)?{_WORD}[23]?([/·*^]-?({_WORD}[23]?|\d))*(\(\w\))?|[°℃℉‰%])\s*"
)
PERCENT = "%"
"""It stays in its cell, since that is read as a fraction."""

_FEW_NAMES = 10


def split(cell: str) -> tuple[str, str]:
    """Return a cell's number and its unit. A cell that has none is returned whole, with ""."""
    found = _QUANTITY.fullmatch(cell)
    if not found or cells.number(found["number"]) is None:
        return cell, ""
    return found["number"], found["unit"]


def unit_of(column: Sequence[str]) -> str:
    """Return the unit of a column of numbers, or "" if it has none, or holds names such as 3B.

    Over 90% of its distinct cells must be numbers, and half of those have a unit.
    """
    if not any(split(cell)[1] for cell in cells.present(column[:: len(column) // 20 + 1])):
        return ""
    distinct = set(cells.present([cell for cell in column if not cells.is_no_reading(cell)]))
    numbers = [part for part in map(split, distinct) if cells.number(part[0]) is not None]
    units = Counter(unit for _, unit in numbers if unit)
    if len(numbers) <= 0.9 * len(distinct) or 2 * sum(units.values()) < len(numbers):
        return ""
    if _are_names(numbers):
        return ""
    return min(units, key=lambda unit: (-units[unit], unit))


def _are_names(parts: Sequence[tuple[str, str]]) -> bool:
    """Return whether distinct numbers with their letters are names, as 1A, 2B and 205A are.

    Readings have decimals or a unit with a symbol, or are many, or lie next to each other.
    """
    if not all(number.isdecimal() and unit.isalpha() for number, unit in parts):
        return False
    values, kinds = [int(number) for number, _ in parts], {spelling(unit) for _, unit in parts}
    if len(kinds) > 1:
        return len(kinds) > 2 or len(parts) <= _FEW_NAMES
    are_neighbours = 0 < max(values) - min(values) <= 3 * len(values)
    return len(values) <= _FEW_NAMES and not are_neighbours


def without(unit: str, column: Sequence[str]) -> Sequence[str]:
    """Return the cells of a column without `unit`. Those in another unit stay as they are."""
    if unit in ("", PERCENT):
        return column
    parts = {cell: split(cell) for cell in set(column)}
    same = {own for _, own in parts.values() if spelling(own) == spelling(unit)}
    return [parts[cell][0] if parts[cell][1] in same else cell for cell in column]


def strays(unit: str, column: Sequence[str]) -> list[str]:
    """Return the cells that would be read as numbers, but are not in the column's `unit`.

    They are plain numbers beside ones with a unit, and percentages beside others. 0 is in any unit.
    """
    if not unit and PERCENT not in "".join(column):
        return []
    numbers = (cell for cell in set(column) if cells.number(cell))
    return [cell for cell in numbers if (PERCENT if PERCENT in cell else "") != unit]


def spelling(unit: str) -> str:
    """Return a unit for comparing: *C, °C and C are one."""
    return re.sub(r"^([°*']|deg) ?(?=.)", "", unicodedata.normalize("NFKC", unit.replace("º", "°")))


def checksum(unit: str) -> str:
    """Return what stands for a unit beyond its device."""
    return unit if unit == PERCENT else f"{zlib.crc32(spelling(unit).encode()):08x}"


def differ(one: str, other: str) -> bool:
    """Return whether two checksums are of different units. Plain numbers may be in any but %."""
    return one != other and (PERCENT in (one, other) or bool(one and other))
