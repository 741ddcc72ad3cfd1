"""Tells a table's rows of data from its other rows. A row is data unless it is shown not to be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

from device_agents.shards.readers import DataError, Remark, cells, damage, units
from device_agents.shards.readers.columns import Columns, Surveyed
from device_agents.shards.readers.headers import Headers
from device_agents.shards.readers.layout import Header
from device_agents.shards.readers.text import Row, Text

_TOTAL_WORDS = frozenset(("total", "totals", "grand total", "sum", "summe", "average", "mean"))
_CELLS_TO_JUDGE = 50


class Body:
    """The rows of `text` from the index `start`. `surveyed` has the first cells of each column.

    In a live log a broken row is skipped, and elsewhere it raises `DataError`. If `is_forgiving`, a
    row that is too short is skipped as well.

    Attributes
    ----------
    skipped, unfinished, changed
        The lines so far that are no data, that were cut short, and that are another header.
    broken
        What is wrong with each row that has the wrong cells.
    """

    def __init__(
        self,
        text: Text,
        start: int,
        header: Header,
        columns: Columns,
        surveyed: Surveyed,
        is_live_log: bool,
        is_forgiving: bool,
    ) -> None:
        self.skipped: list[int] = []
        self.unfinished: list[int] = []
        self.changed: list[int] = []
        self.broken: dict[int, str] = {}
        self.doubts: list[Remark] = []
        self._text, self._start, self._header = text, start, header
        self._columns, self._surveyed = columns, surveyed
        self._is_live_log, self._is_forgiving = is_live_log, is_forgiving
        self._headers = Headers(header.names, header.cells)
        self._previous: list[str] = []
        """The last row of data, as it is written."""
        self._total_words_seen: set[str] = set()

    def rows(self) -> Iterator[Row]:
        """Yield the rows of data, each with the cells of the first header in its order."""
        text, headers = self._text, self._headers
        rows = islice(text.rows(), self._start, None)
        if text.keys:
            yield from rows
            return
        width, is_plain = headers.width, True
        closing: list[Row] = []
        for line, row in rows:
            is_usual = is_plain and len(row) == width and row[0][:1].isdigit() and row[-1]
            if is_usual and line != text.unended and headers.words.isdisjoint(row):
                self._previous = row
                yield line, row
                continue
            if self._take_header(line, row) or self._is_comment_or_subtotal(row):
                self.skipped.append(line)
            elif self._may_close(row):
                closing.append((line, row))
            else:
                yield from self._not_closing(closing)
                yield from self._whole(line, row)
                closing = []
            is_plain = not (closing or headers.have_changed)
        self.skipped += [line for line, _ in closing]

    def _take_header(self, line: int, row: list[str]) -> bool:
        """Return whether a row is a header, by which the rows below are then read."""
        before = self._headers.places, self._headers.width
        if not self._headers.take(row):
            return False
        if before != (self._headers.places, self._headers.width):
            self.changed.append(line)
            self._previous = []
        if self._headers.follows_half_a_row(row):
            self._mark_broken(line, "half a row before a header")
        return True

    def _is_comment_or_subtotal(self, row: list[str]) -> bool:
        """Return whether a row is a comment, or has "Total" below a number or a time."""
        first = row[0].strip()
        if first.startswith("#") and not cells.is_missing(first):
            column = self._surveyed[0][:_CELLS_TO_JUDGE]
            is_usual = 5 * sum(cell.startswith("#") for cell in column) > len(column)
            is_value = is_usual or self._columns.label == 0 or 0 in self._columns.categories
            return len(row) != self._headers.width or not "".join(row[1:]).strip() or not is_value
        if first.lower().rstrip(":") not in _TOTAL_WORDS or not self._previous:
            return False
        above = self._previous[0]
        is_number = cells.number(above) is not None and not cells.is_boolean(above)
        return (is_number and self._columns.label != 0) or cells.is_time(above)

    def _may_close(self, row: list[str]) -> bool:
        """Return whether a row is no data if none follows: words by themselves, or a total.

        A word such as "average" that has begun a row before is one of its column's values.
        """
        word = row[0].strip().lower().rstrip(":")
        if word in _TOTAL_WORDS and word not in self._total_words_seen:
            self._total_words_seen.add(word)
            return True
        return _is_remark(row)

    def _not_closing(self, rows: Sequence[Row]) -> Iterator[Row]:
        """Yield the data among rows that might have closed the table, now that more follows."""
        remarks = [line for line, row in rows if _is_remark(row)]
        if remarks:
            self._mark_broken(
                remarks[0], f"one cell where the other rows have {self._headers.width}"
            )
            self.skipped += remarks[1:]
        for line, row in rows:
            if line not in remarks:
                yield from self._whole(line, row)

    def _whole(self, line: int, row: list[str]) -> Iterator[Row]:
        """Yield a row of data in the first header's order, unless it is unfinished or broken."""
        headers, width = self._headers, self._headers.width
        last = max([self._columns.label, *self._columns.inputs], key=headers.places.__getitem__)
        allowed = width if headers.have_changed else max(width, len(self._header.cells))
        if line == self._text.unended and self._is_unfinished(line, row, last):
            self.unfinished.append(line)
        elif "".join(row[allowed:]).strip():
            self._mark_broken(line, f"{len(row)} cells where the other rows have {width}")
        elif self._is_forgiving and len(row) <= headers.places[last]:
            self.broken[line] = "too few cells"
        else:
            self._previous = row
            yield line, headers.arranged(row)

    def _mark_broken(self, line: int, found: str) -> None:
        """Record a live log's row that has the wrong cells. In another file, raise `DataError`."""
        if not self._is_live_log:
            raise DataError(f"{self._text.path}: row {line} has {found}; correct or delete it")
        self.broken[line] = found

    def _is_unfinished(self, line: int, row: list[str], last: int) -> bool:
        """Return whether the last row, which has no line end, must be skipped as cut short.

        `last` is the used column that stands last in it.
        """
        needed, unit = self._headers.places[last] + 1, self._columns.units.get(last, "")
        if len(row) != needed:
            return len(row) < needed
        cut = damage.is_cut_short(
            row[-1], [*self._surveyed[last], *self._previous[needed - 1 : needed]]
        )
        if unit:
            cut = units.without(unit, row[-1:]) == row[-1:]
        if cut is None and not self._is_live_log:
            self.doubts.append(Remark(f"row {line} has no line end; delete it if it is not whole"))
            return False
        return cut is not False


def _is_remark(row: list[str]) -> bool:
    """Return whether a row has only words, in its first cell."""
    return bool(row[0].strip()) and not "".join(row[1:]).strip() and cells.number(row[0]) is None
