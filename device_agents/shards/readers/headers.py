"""Recognises a header that comes again, as when a logger restarts, and follows its order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from device_agents.shards.readers import cells, units
from device_agents.shards.readers.names import column_positions, names_in, spelling
from device_agents.shards.readers.text import Row

_MIN_ROWS_OF_A_TABLE = 20
"""Fewer rows under a header, before one with other names, may be a logger's settings."""


class Headers:
    """Follows the headers of one table, whose first is `written` and gives it the columns `names`.

    `places` has, for each of those columns, where the latest header puts it, or -1. `width` is the
    number of cells in a row under that header, and `adds_names` whether it has any of its own.
    """

    def __init__(self, names: Sequence[str], written: Sequence[str], separator: str = ",") -> None:
        self._names, self._written, self._separator = tuple(names), list(written), separator
        self._first = names_in(written)
        self._shift = _shift_between(self._first, self._names)
        words = [name for name in self._first if name and cells.number(name) is None]
        self._known = frozenset(map(spelling, words))
        cases = (case(word) for word in words for case in (str, str.lower, str.upper, str.title))
        self.words = frozenset([*cases, *written[-1:]]) - {""}
        """A row that has none of these cells is no header, unless it is written oddly."""
        self._usual = tuple(range(len(names)))
        self.places, self.width, self.adds_names = self._usual, len(names), False
        self.pending: list[str] | None = None
        """The names in a comment that is a header if the next row has as many cells."""

    @property
    def have_changed(self) -> bool:
        return self.places != self._usual or self.width != len(self._names)

    def take(self, row: list[str]) -> bool:
        """Return whether `row` is a header or ends in one, and if so follow that from now on."""
        names = self._first if row == self._written else self.names_in(row)
        if names is not None and row[0].startswith("#") and names != self._first:
            self.pending = names
        elif names is not None:
            self._follow(names)
        return names is not None

    def settle(self, row: list[str]) -> None:
        """Follow any `pending` header if the `row` of data below it fits."""
        if self.pending and len(row) == len(self.pending) + self._shift:
            self._follow(self.pending)
        self.pending = None

    def follows_half_a_row(self, header: list[str]) -> bool:
        """Return whether a header begins within a row that was cut short."""
        return (self._after_half_a_row(header) or names_in(header)) != names_in(header)

    def arranged(self, row: list[str]) -> list[str]:
        """Return the cells of a row in the order of the first header. One that it lacks is ""."""
        return [row[place] if 0 <= place < len(row) else "" for place in self.places]

    def data(self, rows: Iterable[Row]) -> Iterator[list[str]]:
        """Yield the rows that are no headers, each `arranged`."""
        for _, row in rows:
            if not self.take(row):
                self.settle(row)
                yield self.arranged(row)

    def names_in(self, row: list[str]) -> list[str] | None:
        """Return the names in a row that is a header, or None.

        A header holds only different words, of which two are the first header's. A comment is one
        only if it is no sentence, and there one known name will do if it has the same width.
        """
        is_comment = row[0].startswith("#")
        if not (is_comment or any(cell.strip().lower() in self.words for cell in row)):
            return None
        names = self._after_half_a_row(row) or names_in(row)
        filled, usual = [name for name in names if name], [name for name in self._first if name]
        new = [name for name in filled if spelling(name) not in map(spelling, usual)]
        shared = len(self._known.intersection(map(spelling, filled)))
        if not shared or any(map(_is_value, new)):
            return None
        if len(filled) - len(set(filled)) > len(usual) - len(set(usual)):
            return None
        if not is_comment:
            return names if shared > 1 else None
        if self._separator == " ":
            return names if shared == len(self._known) or not new else None
        is_sentence = any(" " in name for name in new) and not any(" " in name for name in usual)
        return names if (shared > 1 or len(filled) == len(usual)) and not is_sentence else None

    def _follow(self, names: list[str]) -> None:
        self.pending = None
        if names == self._first:
            self.places, self.width, self.adds_names = self._usual, len(self._names), False
            return
        shifted = (*[""] * self._shift, *names[max(0, -self._shift) :])
        self.places, self.width = column_positions(self._names, shifted), len(shifted)
        self.adds_names = any(name and c not in self.places for c, name in enumerate(shifted))

    def _after_half_a_row(self, row: list[str]) -> list[str] | None:
        """Return a header with all the known names that follows a row which was cut short."""
        if row[0].startswith("#"):
            return None
        for place in range(len(row) - len(self._first) + 1):
            rest = names_in(row[place:])
            for name in set(self._first).difference(rest[1:]):
                whole, before = [name, *rest[1:]], rest[0][: -len(name) or None]
                if name and rest[0].endswith(name) and set(whole) == set(self._first):
                    return (
                        None if before.endswith(("_", " ")) and not cells.is_time(before) else whole
                    )
        return None


def before_another_header(rows: Sequence[Row], label: str | None) -> Sequence[Row]:
    """Return a table's first rows, up to where a header with other columns follows some data.

    If those lack the `label`, or are too few to be the table, all rows are returned.
    """
    words = [i for i, (_, row) in enumerate(rows) if not any(map(_is_reading, row))]
    for earlier, later in zip(words, words[1:]):
        names = names_in(rows[earlier][1])
        is_named = not label or label.isdecimal() or spelling(label) in map(spelling, names)
        if len(names) < 2 or later == earlier + 1 or not is_named:
            continue
        first = Headers(names, rows[earlier][1])
        for place in words[words.index(later) :]:
            other = first.names_in(rows[place][1])
            if other and other != names:
                is_reordered = set(map(spelling, other)) == set(map(spelling, names))
                if is_reordered or place - earlier > _MIN_ROWS_OF_A_TABLE:
                    return rows[:place]
                break
    return rows


def _shift_between(written: Sequence[str], names: Sequence[str]) -> int:
    """Return how far a header's cells stand to the left of their columns.

    That is 1 where it leaves the first column out, as R does, and -1 after a mark as in "# x y".
    """
    if list(names[: len(written)]) == list(written[: len(names)]):
        return 0
    return 1 if list(names[1:]) == list(written) else -1


def _is_reading(cell: str) -> bool:
    return cells.number(units.split(cell)[0]) is not None or cells.is_time(cell)


def _is_value(cell: str) -> bool:
    return _is_reading(cell) or cells.is_missing(cell) or cells.is_no_reading(cell)
