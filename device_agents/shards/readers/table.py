"""A CSV or TSV table as blocks of samples and raw labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import (
    GAP_FIX,
    DataError,
    NoRows,
    ReadOptions,
    Remark,
    Unreadable,
    cells,
    damage,
    layout,
    some,
)
from device_agents.shards.readers.columns import Columns, are_numbers
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.text import Row, Text, usual_width
from device_agents.wording import for_count

MAX_CATEGORY_VALUES = 1000
"""The most distinct values of one categorical column. Each becomes an input."""

_TABLE_NAME = re.compile(
    r"\.(csv|tsv|tab|txt|data|dat|log)([-._]\d[-_.\dT]*)?(\.gz)?$", re.IGNORECASE
)
"""A table's suffix, with any number or date that rotating a log has added."""

_SURVEYED_ROWS = 1000
_MIN_ROWS_TO_JUDGE = 50
_BLOCK_CELLS = 1 << 16
_TOTAL_ROW_WORDS = frozenset(("total", "totals", "grand total", "sum", "summe", "average", "mean"))


def is_table(path: Path) -> bool:
    """Return whether a file's name is that of a table, also a rotated or compressed one."""
    return bool(_TABLE_NAME.search(path.name))


def has_vague_suffix(path: Path) -> bool:
    """Return whether a file is a .dat or .log, which may be a table or anything else."""
    found = _TABLE_NAME.search(path.name)
    return found is not None and found[1].lower() in ("dat", "log")


class Table:
    """Reads a table's samples and labels in blocks. Its first rows decide what each column is.

    Parameters
    ----------
    is_live_log
        Whether it is a device's log. Nobody is there to mend that, so a broken row is skipped.
        Its first row gives the columns their names only if it is surely a header.
    like
        Another file of the same log, whose layout is used if this has few rows or no header.

    Attributes
    ----------
    columns, label
        The names of the inputs in their order, and of the label.
    left_out
        The reason for each of the other columns.
    values
        The values so far of each categorical column. A sample holds its value's index there.
    follows
        Whether the layout was taken from `like`.
    """

    def __init__(
        self,
        file: FilePrefix,
        reading: ReadOptions,
        is_live_log: bool = False,
        like: Table | None = None,
    ) -> None:
        self._path, self._reading, self._is_live_log = file.path, reading, is_live_log
        self._gaps = cells.Gaps(reading.missing_as or ())
        self._skipped: list[int] = []
        self._broken: dict[int, str] = {}
        """What is wrong with each row that has the wrong cells."""
        self._unfinished: list[int] = []
        self._doubts: list[Remark] = []
        self._text = Text(file, is_live_log)
        self.follows = like is not None and self._adopt_layout(file, like)
        if not self.follows:
            self._detect_layout()
        self._width, plan = len(self._header.names), self._columns
        self.columns = [plan.names[c] for c in plan.inputs]
        self.label, self.left_out = plan.names[plan.label], plan.left_out
        self.values: dict[str, list[str]] = {plan.names[c]: [] for c in plan.categories}

    @property
    def has_header(self) -> bool:
        return bool(self._header.cells)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield float64 samples, and their labels as float64 or as text. A gap is NaN or ""."""
        plan, rows, count = self._columns, self._data_rows(), 0
        labels: Counter[str] = Counter()
        while block := list(islice(rows, max(16, _BLOCK_CELLS // self._width))):
            lines, columns = [line for line, _ in block], list(zip(*(row for _, row in block)))
            x = np.column_stack([self._parse_input(c, columns[c]) for c in plan.inputs])
            if self._numeric_labels:
                y = self._parse_numbers(plan.label, columns[plan.label])
            else:
                y = self._parse_words(columns[plan.label])
            gaps = np.column_stack([np.isnan(x), np.isnan(y) if self._numeric_labels else y == ""])
            if self._is_live_log and not self._numeric_labels:
                labels.update(y.tolist())
                for truncated in damage.truncated_labels(labels):
                    self._unfinished += [lines[row] for row in np.flatnonzero(y == truncated)]
            self._check_unparsed_cells(gaps, columns, lines)
            whole = ~np.isin(lines, [*self._broken, *self._unfinished])
            count += len(block)
            yield x[whole], y[whole]
        if len(self._broken) > max(10, count / 10):
            line = min(self._broken)
            raise DataError(
                f"{self._path}: row {line} has {self._broken[line]}, and {len(self._broken):,} "
                "rows are broken in all; check how the file is written"
            )

    def notes(self) -> list[Remark]:
        """Return what the user should know of how the table was read, after `blocks`."""
        notes, name = [], self._path.name
        if damaged := sorted({*self._broken, *self._unfinished, *self._text.damaged}):
            notes.append(f"skipped {_list_rows(damaged)} of {name} as damaged or unfinished")
        if self.left_out:
            listed = some([f"{name} ({why})" for name, why in self.left_out.items()], 30)
            notes.append(
                f"left out the {for_count(len(self.left_out), 'column', 'columns')} {listed}; "
                "`features` chooses the inputs"
            )
        if not self.has_header:
            notes.append("found no header, so the first row is data")
        if skipped := self._above + self._skipped:
            notes.append(
                f"skipped {_list_rows(skipped)} as not data, such as a title, a comment or a total"
            )
        if self._text.legacy:
            notes.append("read as Windows-1252; if a name looks wrong, save it as UTF-8")
        return [*self._columns.remarks, *self._doubts, *map(Remark, notes)]

    def _first_rows(self) -> list[Row]:
        """Return the first rows, without an unfinished last one, and with "?" for unusual gaps."""
        head = list(islice(self._text.rows(), _SURVEYED_ROWS))
        if head and head[-1][0] == self._text.unended and (self._is_live_log or len(head) > 3):
            head.pop()
        return [(line, list(map(self._gaps.plain, row))) for line, row in head]

    def _detect_layout(self) -> None:
        """Find the header, and decide what each column is for, from the first rows."""
        reading, head = self._reading, self._first_rows()
        header = layout.find_header(head, reading.label, reading.features or ()) if head else None
        if not header or header.start >= len(head):
            raise NoRows(f"{self._path}: there are no rows; check the file")
        if len(header.names) < 2:
            raise Unreadable(
                f"{self._path}: there are no rows of two or more columns; a table needs inputs "
                "and a label, separated by commas, semicolons, tabs, bars or spaces"
            )
        width, names = len(header.names), header.names
        if self._is_live_log and not header.is_sure:
            names = [""] * width
            text = (
                "a table's first row may be data, so its columns are named by number; if that "
                "row is a header, set `label` to one of its names"
            )
            self._doubts.append(Remark(text))
        surveyed = list(zip(*(_fit_to_width(row, width) for _, row in head[header.start :])))
        if reading.missing != "refuse" and len(head) == _SURVEYED_ROWS:
            self._sample_empty_columns(surveyed, names)
        try:
            self._columns = Columns(names, surveyed, reading, self._text.separator)
        except DataError as error:
            raise DataError(f"{self._path}: {error.public}") from None
        self._header, self._start = header, header.start
        self._numeric_labels, self._surveyed = self._columns.numeric_labels, surveyed
        self._preamble = [row for _, row in head[: header.start]]
        self._above = [line for line, row in head[: header.start] if row is not header.cells]

    def _sample_empty_columns(self, surveyed: list[tuple[str, ...]], names: Sequence[str]) -> None:
        """Replace each all-gap column of `surveyed` by its first values further down, if any."""
        blank = [c for c, column in enumerate(surveyed) if all(map(cells.is_missing, column))]
        later: dict[int, list[str]] = {c: [] for c in blank if names[c] or not any(names)}
        for _, row in islice(self._text.rows(), _SURVEYED_ROWS, None):
            wanted = [c for c, found in later.items() if len(found) < _MIN_ROWS_TO_JUDGE]
            if not wanted:
                break
            for c in wanted:
                if c < len(row) and row[c] not in self._gaps:
                    later[c].append(self._gaps.plain(row[c]))
        for c, found in later.items():
            surveyed[c] = tuple(found) or surveyed[c]

    def _adopt_layout(self, file: FilePrefix, like: Table) -> bool:
        """Use the header and columns of `like`, and return True, if this file needs and fits them.

        It does if it has the same header and few rows, or no header and the same number of columns.
        """
        own, self._text = self._text, Text(file, self._is_live_log, like._text)
        head, written, width = self._first_rows(), like._header.cells, like._width
        rows = [row for _, row in head]
        start = rows.index(written) + 1 if written in rows else 0
        if start:
            follows = len(rows) < _MIN_ROWS_TO_JUDGE
        else:
            follows = usual_width(rows) == width and not layout.find_header(head, None).cells
        if not follows:
            self._text = own
            return False
        while start < len(rows) and rows[start] in like._preamble:
            start += 1
        self._header, self._columns, self._start = like._header, like._columns, start
        labels = [_fit_to_width(row, width)[like._columns.label] for row in rows[start:]]
        self._numeric_labels = like._numeric_labels and are_numbers(labels)
        self._surveyed = like._surveyed
        self._above = [line for line, row in head[:start] if row != written]
        return True

    def _data_rows(self) -> Iterator[Row]:
        """Yield the rows of data, padded to the table's width.

        Repeated headers, comments and totals are skipped. Broken and unfinished rows are recorded,
        or refused by `_mark_broken`.
        """
        width, written, remark = self._width, self._header.cells, 0
        needed = max(self._columns.label, *self._columns.inputs) + 1
        forgiving = self._is_live_log or self._reading.missing != "refuse"
        text, last_name = self._text, written[-1] if written else ""
        previous: list[str] = []
        for line, row in islice(text.rows(), self._start, None):
            first = row[0].strip()
            usual = len(row) == width and first[:1].isdigit() and row[-1] and row[-1] != last_name
            if usual and not remark and line != text.unended:
                previous = row
                yield line, row
                continue
            if row == written or (
                first[:1] not in "0123456789" and self._is_comment_or_total(first, row)
            ):
                self._skipped.append(line)
                continue
            if first and not "".join(row[1:]).strip() and cells.number(first) is None:
                remark = remark or line  # Words by themselves are no data if no data follows.
                self._skipped.append(line)
                continue
            if remark:
                self._mark_broken(remark, f"one cell where the other rows have {width}")
                remark = 0
            if line == text.unended and self._is_unfinished(line, row, previous, needed):
                self._unfinished.append(line)
            elif "".join(row[max(width, len(written)) :]).strip():
                self._mark_broken(line, f"{len(row)} cells where the other rows have {width}")
            elif forgiving and (len(row) < needed or _runs_into(row, written)):
                self._broken[line] = "too few cells"
            else:
                previous = _fit_to_width(row, width)
                yield line, previous

    def _mark_broken(self, line: int, found: str) -> None:
        """Record a live log's row that has the wrong cells. In another file, raise `DataError`."""
        if not self._is_live_log:
            raise DataError(f"{self._path}: row {line} has {found}; correct or delete it")
        self._broken[line] = found

    def _is_unfinished(self, line: int, row: list[str], previous: list[str], needed: int) -> bool:
        """Return whether the last row, which has no line end, must be skipped as cut short.

        `previous` is the row before it, and `needed` the number of cells up to the last one used.
        """
        if len(row) != needed:
            return len(row) < needed
        cut = damage.is_cut_short(
            row[-1], [*self._surveyed[needed - 1], *previous[needed - 1 : needed]]
        )
        if cut is None and not self._is_live_log:
            self._doubts.append(Remark(f"row {line} has no line end; delete it if it is not whole"))
            return False
        return cut is not False

    def _is_comment_or_total(self, first: str, row: list[str]) -> bool:
        """Return whether a row that starts with `first` is a comment or a spreadsheet's total."""
        if first.startswith("#") and not cells.is_missing(first):
            column = self._surveyed[0][:_MIN_ROWS_TO_JUDGE]
            is_usual = 5 * sum(cell.startswith("#") for cell in column) > len(column)
            is_value = is_usual or self._columns.label == 0 or 0 in self._columns.categories
            return len(row) != self._width or not "".join(row[1:]).strip() or not is_value
        return self._columns.label != 0 and first.lower().rstrip(":") in _TOTAL_ROW_WORDS

    def _parse_input(self, column: int, texts: Sequence[str]) -> Array:
        """Return the cells of an input column as numbers, or as indices into its `values`."""
        if column not in self._columns.categories:
            return self._parse_numbers(column, texts)
        name = self._columns.names[column]
        distinct, places = np.unique(self._parse_words(texts), return_inverse=True)
        values = self.values[name]
        values += sorted(set(distinct.tolist()) - {"", *values})
        if len(values) > MAX_CATEGORY_VALUES:
            raise DataError(
                f"{self._path}: column {name!r} has over {MAX_CATEGORY_VALUES} different values, "
                "too many for a categorical input; leave it out of features"
            )
        codes = [values.index(word) if word else np.nan for word in distinct.tolist()]
        return np.asarray(np.array(codes, np.float64)[places])

    def _parse_numbers(self, column: int, texts: Sequence[str]) -> Array:
        """Return the cells of a column as float64, with NaN for all that is not a finite number."""
        decimal, joined, values = self._columns.decimals[column], "\0".join(texts), None
        if ".,".replace(decimal, "") not in joined and "_" not in joined:
            plain = texts if decimal == "." else joined.replace(",", ".").split("\0")
            try:
                values = np.fromiter(map(float, plain), np.float64, len(texts))
            except ValueError:
                values = None
        if values is None:
            known = {
                t: None if self._gaps.is_gap_text(t) else cells.number(t, decimal)
                for t in set(texts)
            }
            values = np.array([known[text] for text in texts], np.float64)
        values[np.isinf(values) | np.isin(values, self._gaps.numbers)] = np.nan
        return values

    def _parse_words(self, texts: Sequence[str]) -> Array:
        """Return cells as cleaned text, with "" for a gap."""
        known = {text: "" if text in self._gaps else layout.clean(text) for text in set(texts)}
        return np.array([known[text] for text in texts])

    def _check_unparsed_cells(
        self, gaps: Array, columns: Sequence[Sequence[str]], lines: list[int]
    ) -> None:
        """Decide for each cell that gave no value whether it is a gap, damage, or a mistake.

        `gaps` marks those cells, for each input and the label. Damage in a live log marks its row
        as broken. A mistake raises `DataError`, and so does a gap under missing = "refuse".
        """
        used, refused = [*self._columns.inputs, self._columns.label], []
        for place in np.flatnonzero(gaps.any(axis=0)):
            column, rows = used[place], np.flatnonzero(gaps[:, place]).tolist()
            texts, decimal = columns[column], self._columns.decimals.get(column, ".")
            is_gap = {
                t: self._gaps.is_gap_among_numbers(t, decimal) for t in {texts[row] for row in rows}
            }
            for row in rows:
                text = texts[row]
                if not is_gap[text] and self._is_live_log and damage.is_garbled(text):
                    self._broken[lines[row]] = "a cell that is not a number"
                elif not is_gap[text] or self._reading.missing == "refuse":
                    refused.append((lines[row], column, text, is_gap[text]))
        for line, column, text, gap in refused:
            if line not in self._broken:
                self._refuse(line, column, text, gap)

    def _refuse(self, line: int, column: int, text: str, is_gap: bool) -> NoReturn:
        """Raise the `DataError` for one cell that is missing or is not a number."""
        if is_gap:
            what = f"is missing; {GAP_FIX}"
        elif column == self._columns.label:
            what = 'is not a number; correct it, or set label-type = "class"'
        else:
            what = (
                "is not a number; correct it, or list it in missing-as if it marks a missing value"
            )
        where = f"{self._path}: row {line}, column {self._columns.names[column]!r}: the value"
        quoting = f"{where} {text.strip()[:40]!r} {what}" if text.strip() else ""
        raise DataError(f"{where} {what}", quoting)


def _runs_into(row: list[str], header: list[str]) -> bool:
    """Return whether a row is half a cell followed by the header, as after a logger's restart."""
    return row[1:] == header[1:] and row[0].endswith(header[0])


def _fit_to_width(row: list[str], width: int) -> list[str]:
    """Return a row cut or padded to `width` cells."""
    return (row + [""] * width)[:width]


def _list_rows(lines: Sequence[int]) -> str:
    """Return "row 3" or "rows 3, 8", with only the first few numbers."""
    return f"{for_count(len(lines), 'row', 'rows')} {some([str(line) for line in lines], 8)}"
