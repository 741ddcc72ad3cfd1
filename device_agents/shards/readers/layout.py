"""Finds from a table's first rows where its header is."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from device_agents.shards.readers import cells, units
from device_agents.shards.readers.headers import before_another_header
from device_agents.shards.readers.names import names_in, spelling
from device_agents.shards.readers.text import Row, usual_width

_SENSOR_FAILURE = re.compile(
    r"\s*(err(or)?|fail(ed)?|none|nil|off(line)?|timeout)\s*", re.IGNORECASE
)


@dataclass(frozen=True)
class Header:
    """A table's column `names`, with "" for an unnamed one, and the index of its first data row."""

    names: list[str]
    start: int
    cells: list[str]
    """The header as it is written, or nothing if there is none."""
    is_sure: bool = True
    """Whether the header cannot be a row of data, so that its names may leave the device."""


def find_header(rows: Sequence[Row], label: str | None, features: Sequence[str] = ()) -> Header:
    """Find the header among a table's first `rows`, and where the data starts.

    The header is the last full row of text above the numbers, unless that holds their units. A row
    that has the user's `label` is preferred. A comment may be the header, but is never data.
    """
    as_written, rows = rows, _without_units(before_another_header(rows, label))
    body = [row for _, row in rows[len(rows) // 2 :]][:50]
    width = usual_width(body)
    columns = list(zip(*(row for row in body if len(row) == width)))
    used = [c for c, column in enumerate(columns) if "".join(column).strip()]
    numeric = [c for c in used if numeric_fraction(cells.present(columns[c])) > 0.5]

    has_marks = sum(row[0].startswith("#") for row in body) > len(body) / 5

    def is_comment(row: list[str]) -> bool:
        return row[0].startswith("#") and not (has_marks or cells.is_missing(row[0]))

    def is_data(row: list[str]) -> bool:
        """Return whether over half of a row is filled, mostly with numbers where those belong."""
        found = [row[c] for c in numeric if c < len(row)]
        is_filled = 2 * _count_filled(row) > len(used)
        return is_filled and numeric_fraction(found) >= 0.5 and not is_comment(row)

    def is_whole(row: list[str]) -> bool:
        """Return whether a row has every cell, and a number in every numeric column."""
        is_full = _count_filled(row) >= len(used) and not is_comment(row)
        return is_full and _count_numbers(row, numeric) == len(numeric)

    def is_words(row: list[str]) -> bool:
        """Return whether a row is nearly full, and has no value in a numeric column."""
        return _is_nearly_full(row, used) and not _has_value(row, numeric)

    # Settings such as "Rate;50" look like data, unless a header follows before any whole row.
    whole = next((i for i, (_, row) in enumerate(rows) if is_whole(row)), 0)
    words = [i for i in range(whole) if is_words(rows[i][1])]
    words = [i for i in words if not is_comment(rows[i][1])] or words
    fullest = max(words, key=lambda i: _count_filled(rows[i][1]), default=0)
    start = next((i for i in range(fullest, len(rows)) if is_data(rows[i][1])), 1)
    full = [i for i in range(start) if _is_nearly_full(rows[i][1], used)]
    full = [
        i for i in full if _count_filled(rows[i][1]) >= _count_filled(rows[fullest][1]) or not words
    ]
    below = [row for _, row in rows[start + 1 :] if len(row) == width]
    if not full and start < len(rows) and _is_numeric_header(rows[start][1], below, label):
        full, start = [start], start + 1
    wanted = {spelling(name) for name in (label, *features) if name and not name.isdecimal()}
    kinds = {i: _classify_row(rows[i][1], below, numeric, wanted) for i in full}
    samples = [i for i in full if kinds[i] == "data" and not is_comment(rows[i][1])]
    full = [i for i in full if kinds[i] != "data"]
    if not full:
        return Header([""] * width, min([start, *samples]), [])
    naming = [i for i in full if label and spelling(label) in map(spelling, rows[i][1])]
    naming = naming or [i for i in full if rows[i][1][0] == "#fields"]  # As Zeek writes it.
    place = (naming or [i for i in full if not _holds_units(rows[i][1])] or full)[-1]
    written = as_written[place][1]
    names = names_in(written)
    if written[0].strip() in ("#", "#fields", "%", "//") and len(names) == width + 1 and names[-1]:
        del names[0]  # The mark of a comment has become a cell, as in "# x y z".
    if len(names) == width - 1 and width - 1 in used:  # R leaves out the row names' own name.
        names.insert(0, "")
    # A broken first row of data is for the reader to report, not to be skipped as a title.
    after = (i for i in range(place + 1, start) if not is_comment(rows[i][1]))
    broken = (i for i in after if i in samples or _has_value(rows[i][1], numeric))
    names = (names + [""] * width)[:width]
    return Header(names, next(broken, start), written, kinds[place] == "names")


def numeric_fraction(column: Sequence[str]) -> float:
    """Return the fraction of a column's cells that are numbers, not counting gaps."""
    present = [cell for cell in column if not cells.is_missing(cell)]
    return sum(cells.number(cell) is not None for cell in present) / max(1, len(present))


def _without_units(rows: Sequence[Row]) -> Sequence[Row]:
    """Return rows without the units that the columns have in the later half of them."""
    body = [row for _, row in rows[len(rows) // 2 :]][:50]
    width = usual_width(body)
    found = [units.unit_of(column) for column in zip(*(row for row in body if len(row) == width))]
    if not any(found):
        return rows

    def bare(row: list[str]) -> list[str]:
        return [units.without(unit, [cell])[0] for unit, cell in zip(found, row)] + row[width:]

    return [(line, bare(row)) for line, row in rows]


def _count_filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _count_numbers(row: list[str], columns: Sequence[int]) -> int:
    return sum(cells.number(row[c]) is not None for c in columns if c < len(row))


def _is_nearly_full(row: list[str], used: Sequence[int]) -> bool:
    """Return whether a row fills all `used` columns but one, which may be an unnamed index."""
    return _count_filled(row) >= max(min(2, len(used)), len(used) - 1, 1)


def _has_value(row: list[str], numeric: Sequence[int]) -> bool:
    """Return whether a row looks like data: its `numeric` columns have a number, or only gaps."""
    found = [row[c] for c in numeric if c < len(row)]
    numbers = _count_numbers(row, numeric) > 0
    return numbers or (bool(found) and all(map(cells.is_missing, found)) and bool(row[-1].strip()))


def _classify_row(
    row: list[str], below: Sequence[list[str]], numeric: Sequence[int], wanted: set[str]
) -> str:
    """Return whether a row above the first whole one is "names", "data" with gaps, or "either".

    `below` are rows of data, `numeric` the columns of numbers, and `wanted` the `spelling` of each
    column that the user has named.
    """
    if wanted.intersection(map(spelling, row)):
        return "names"
    columns = list(zip(*(other for other in below if other != row)))
    if len(row) == len(columns) - 1 and "".join(columns[-1]).strip():
        row = ["", *row]  # R leaves out the row names' own name.
    filled = {c: cell for c, cell in enumerate(row[: len(columns) or None]) if cell.strip()}
    texts = [c for c in filled if c not in numeric and columns]
    if any(cells.is_time(filled[c]) and cells.is_time(columns[c][0]) for c in texts):
        return "data"
    recurring = sum(filled[c] in columns[c] for c in texts)
    own = [filled[c] for c in numeric if c in filled]
    if not own:
        if 2 * recurring > len(texts):
            return "data"
        return "either" if recurring or numeric else "names"
    values = [value for value in map(cells.number, own) if value is not None]
    steps = {after - before for before, after in zip(values, values[1:])}
    if len(steps) == 1 and min(steps) > 0 and (len(values) > 2 or values == [0, 1]):
        return "names"
    words = {cell for cell in own if cells.number(cell) is None and _is_word(cell)}
    mostly_words = 2 * len(words) > len(own)
    if recurring and (values or not mostly_words):
        return "data"
    if not words and not values and row[-1].strip():
        return "data"
    if any(map(_SENSOR_FAILURE.fullmatch, words)) and len(words) == 1:
        return "data" if recurring else "either"
    # A label's column may well be named after one of its classes, as in level,fault.
    only_label = len(texts) == 1
    return "names" if mostly_words and (len(words) > 1 or only_label or not recurring) else "either"


def _is_word(cell: str) -> bool:
    return cell.strip() == "Na" or not cells.is_missing(cell)  # Sodium is no gap.


def _holds_units(row: list[str]) -> bool:
    """Return whether a row of text looks like units, such as "[m/s]", rather than names."""
    filled = [cell.strip() for cell in row if cell.strip()]
    marked = any(cell[0] in "[(°%" or cell == "-" or "/s" in cell for cell in filled)
    return marked or len(set(filled)) < len(filled) or not row[-1].strip()


def _is_numeric_header(row: list[str], below: Sequence[list[str]], label: str | None) -> bool:
    """Return whether a row of mostly numbers is a header, such as 0,1,2 or 400,410,420,species."""
    names = [cell.strip() for cell in row if cell.strip()]
    if label and not label.isdecimal() and spelling(label) in map(spelling, row):
        return True
    if len(names) > 2 and names == [str(n) for n in range(len(names))]:
        return True
    for cell, column in zip(row, zip(*below)):
        if cells.number(cell) is None and not cells.is_missing(cell):
            rare = cell not in column and len(column) >= 10 * len(set(column))
            if rare or numeric_fraction(column[:50]) > 0.5:
                return True
    return False
