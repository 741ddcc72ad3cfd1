"""Tells a table's rows of data from its other rows. A row is data unless it is shown not to be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

from device_agents.shards.readers import DataError, ReadOptions, Remark, cells, damage, units
from device_agents.shards.readers.columns import Columns, Surveyed
from device_agents.shards.readers.headers import Headers
from device_agents.shards.readers.layout import Header
from device_agents.shards.readers.text import Row, Text

_TOTAL_WORDS = frozenset(("total", "totals", "grand total", "sum", "summe", "average", "mean"))
_UNUSUAL = "# " + "".join(word[0] + word[0].upper() for word in _TOTAL_WORDS)
"""A row that begins with none of these is neither a comment nor a total."""

_CELLS_TO_JUDGE = 50


class Body:
    """The rows of `text` from the index `start`. `surveyed` has the first cells of each column,
    and `preamble` the rows above the data.

    In a live log a broken row is skipped, and elsewhere it raises `DataError`. Where gaps are
    allowed, a row that is too short is skipped as well.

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
        preamble: Sequence[list[str]],
        reading: ReadOptions,
        is_live_log: bool,
    ) -> None:
        self.skipped: list[int] = []
        self.unfinished: list[int] = []
        self.changed: list[int] = []
        self.broken: dict[int, str] = {}
        self.doubts: list[Remark] = []
        self._text, self._start, self._header = text, start, header
        self._columns, self._surveyed, self._preamble = columns, surveyed, preamble
        self._is_live_log, self._is_forgiving = (
            is_live_log,
            is_live_log or reading.missing != "refuse",
        )
        self._trusts_last_row = reading.trusts_last_row or not is_live_log
        self._headers = Headers(header.names, header.cells, text.separator)
        self._previous: list[str] = []
        """The last row of data, as it is written."""
        self._header_line, self._layout = 0, (self._headers.places, self._headers.width)
        self._total_words_seen: set[str] = set()

    def rows(self) -> Iterator[Row]:
        """Yield the rows of data, each with the cells of the first header in its order."""
        text, headers = self._text, self._headers
        rows = islice(text.rows(), self._start, None)
        if text.keys:
            yield from rows
            return
        width, is_plain, is_preamble = headers.width, True, False
        closing: list[Row] = []
        for line, row in rows:
            is_usual = is_plain and len(row) == width and row[0][:1] not in _UNUSUAL and row[-1]
            if is_usual and line != text.unended and headers.words.isdisjoint(row):
                self._previous = row
                yield line, row
                continue
            if self._take_header(line, row):
                self.skipped += [line, *(own for own, banner in closing if _is_remark(banner))]
                yield from self._not_closing([held for held in closing if not _is_remark(held[1])])
                closing, is_preamble = [], True
            elif self._is_comment_or_subtotal(row) or (is_preamble and row in self._preamble):
                self.skipped.append(line)
            elif self._may_close(row):
                closing.append((line, row))
            else:
                yield from self._not_closing(closing)
                self._settle_header(row)
                yield from self._whole(line, row)
                closing, is_preamble = [], False
            is_plain = not (closing or is_preamble or headers.pending or headers.have_changed)
        self.skipped += [line for line, _ in closing]

    def _take_header(self, line: int, row: list[str]) -> bool:
        """Return whether a row is a header, by which the rows below are then read."""
        if not self._headers.take(row):
            return False
        self._header_line = line
        if self._headers.follows_half_a_row(row):
            self._mark_broken(line, "half a row before a header")
        return True

    def _settle_header(self, row: list[str]) -> None:
        """Note if the header above a row of data is another. Refuse one that renames a column."""
        headers = self._headers
        headers.settle(row)
        if self._layout == (headers.places, headers.width):
            return
        self._layout, self._previous = (headers.places, headers.width), []
        self.changed.append(self._header_line)
        lacking = [self._columns.names[c] for c in self._columns.used if headers.places[c] < 0]
        if lacking and headers.adds_names:
            raise DataError(
                f"{self._text.path}: row {self._header_line} is a header with new names, and "
                f"without {lacking[0]!r}; give that column one name throughout, or delete the row "
                "if it is no header"
            )

    def _is_comment_or_subtotal(self, row: list[str]) -> bool:
        """Return whether a row is a comment, or has "Total" in a column of no categories."""
        first = row[0].strip()
        if first.startswith("#") and not cells.is_missing(first):
            column = self._surveyed[0][:_CELLS_TO_JUDGE]
            is_usual = 5 * sum(cell.startswith("#") for cell in column) > len(column)
            is_value = is_usual or self._columns.label == 0 or 0 in self._columns.categories
            return len(row) != self._headers.width or not "".join(row[1:]).strip() or not is_value
        if first.lower().rstrip(":") not in _TOTAL_WORDS or not self._previous:
            return False
        above, column = self._previous[0], self._surveyed[0]
        is_number = cells.number(above) is not None and not cells.is_boolean(above)
        are_names = len(set(column)) > max(_CELLS_TO_JUDGE / 5, len(column) / 2)
        return (is_number and self._columns.label != 0) or cells.is_time(above) or are_names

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
                self._doubt_if_rare(line, row[0])
                yield from self._whole(line, row)

    def _doubt_if_rare(self, line: int, word: str) -> None:
        """Add a note that a row which begins like a total is used, unless many begin so."""
        if self._surveyed[0].count(word) < len(self._surveyed[0]) / 20:
            text = f"row {line} begins like a total, but data follows; delete it if it is one"
            self.doubts.append(Remark(text))

    def _whole(self, line: int, row: list[str]) -> Iterator[Row]:
        """Yield a row of data in the first header's order, unless it is unfinished or broken."""
        headers, width = self._headers, self._headers.width
        last = max(self._columns.used, key=headers.places.__getitem__)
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
            cut = units.spelling(units.split(row[-1])[1]) != units.spelling(unit)
        if cut is None and self._trusts_last_row:
            self.doubts.append(Remark(f"row {line} has no line end; delete it if it is not whole"))
            return False
        return cut is not False


def _is_remark(row: list[str]) -> bool:
    """Return whether a row has only words, in its first cell."""
    return bool(row[0].strip()) and not "".join(row[1:]).strip() and cells.number(row[0]) is None
