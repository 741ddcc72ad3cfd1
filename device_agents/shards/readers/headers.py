"""Recognises a header that comes again, as when a logger restarts, and follows its order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from device_agents.shards.readers import cells, units
from device_agents.shards.readers.names import column_positions, names_in, spelling
from device_agents.shards.readers.text import Row


class Headers:
    """Follows the headers of one table, whose first is `written` and gives it the columns `names`.

    `places` has, for each of those columns, where the latest header puts it, or -1. `width` is the
    number of cells in a row under that header.
    """

    def __init__(self, names: Sequence[str], written: Sequence[str]) -> None:
        self._names, self._written = tuple(names), list(written)
        self._first = names_in(written)
        self._shift = _shift_between(self._first, self._names)
        words = [name for name in self._first if name and cells.number(name) is None]
        self._known = frozenset(map(spelling, words))
        self.words = frozenset([*words, *written[-1:], *map(str.lower, words)]) - {""}
        """A row that has none of these cells is no header, unless it is written oddly."""
        self._usual = tuple(range(len(names)))
        self.places, self.width = self._usual, len(names)

    @property
    def have_changed(self) -> bool:
        return self.places != self._usual or self.width != len(self._names)

    def take(self, row: list[str]) -> bool:
        """Return whether `row` is a header or ends in one, and if so follow that from now on."""
        names = self._first if row == self._written else self.names_in(row)
        if names is None:
            return False
        if names == self._first:
            self.places, self.width = self._usual, len(self._names)
        else:
            shifted = (*[""] * self._shift, *names[max(0, -self._shift) :])
            self.places, self.width = column_positions(self._names, shifted), len(shifted)
        return True

    def follows_half_a_row(self, header: list[str]) -> bool:
        """Return whether a header begins within a row that was cut short."""
        return (self._after_half_a_row(header) or names_in(header)) != names_in(header)

    def arranged(self, row: list[str]) -> list[str]:
        """Return the cells of a row in the order of the first header. One that it lacks is ""."""
        return [row[place] if 0 <= place < len(row) else "" for place in self.places]

    def data(self, rows: Iterable[Row]) -> Iterator[list[str]]:
        """Yield the rows that are no headers, each `arranged`."""
        return (self.arranged(row) for _, row in rows if not self.take(row))

    def names_in(self, row: list[str], least: int = 1) -> list[str] | None:
        """Return the names in a row that is a header, or None.

        A header holds only different words, and at least `least` are the first header's. Unless
        most of them are, it must also have as many as that.
        """
        may_be = row[0].startswith("#") or any(cell.strip().lower() in self.words for cell in row)
        if not may_be or not self._known:
            return None
        names = self._after_half_a_row(row) or names_in(row)
        new = [name for name in names if name and name not in self._first]
        filled = [name for name in names if name]
        if any(map(_is_value, new)) or len(set(filled)) < len(filled) - self._repeats():
            return None
        shared = len(self._known.intersection(map(spelling, names)))
        are_both_marked = row[0].startswith("#") and self._written[0].startswith("#")
        is_as_wide = (
            len(filled) == sum(map(bool, self._first)) and shared + are_both_marked >= least
        )
        is_mostly_known = shared > 1 and 2 * shared > min(len(self._known), len(filled))
        return names if is_mostly_known or is_as_wide else None

    def _repeats(self) -> int:
        """Return how many of the first header's names repeat another."""
        filled = [name for name in self._first if name]
        return len(filled) - len(set(filled))

    def _after_half_a_row(self, row: list[str]) -> list[str] | None:
        """Return a header with all the known names that follows a row which was cut short."""
        for place in range(len(row) - len(self._first) + 1):
            rest = names_in(row[place:])
            for name in set(self._first).difference(rest[1:]):
                whole = [name, *rest[1:]]
                if name and rest[0].endswith(name) and set(whole) == set(self._first):
                    return whole
        return None


def before_another_header(rows: Sequence[Row]) -> Sequence[Row]:
    """Return a table's first rows, up to where a header with other columns follows some data."""
    words = [i for i, (_, row) in enumerate(rows) if not any(map(_is_reading, row))]
    for earlier, later in zip(words, words[1:]):
        if len(rows[earlier][1]) < 2 or earlier + 1 in words:
            continue
        names = names_in(rows[earlier][1])
        first = Headers(names, rows[earlier][1])
        for place in words[words.index(later) :]:
            if first.names_in(rows[place][1], len(names)) not in (None, names):
                return rows[:place]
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
