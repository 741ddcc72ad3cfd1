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
    Reading,
    Remark,
    Unreadable,
    cells,
    damage,
    layout,
    some,
)
from device_agents.shards.readers.columns import Columns, are_numbers
from device_agents.shards.readers.excerpt import Excerpt
from device_agents.shards.readers.text import Row, Text, usual_width

MOST_VALUES = 1000
"""Of one category. Each becomes an input."""

_NAME = re.compile(r"\.(csv|tsv|tab|txt|data|dat|log)([-._]\d[-_.\dT]*)?(\.gz)?$", re.IGNORECASE)
"""Rotating a log adds a number or a date to its name."""

_SURVEYED_ROWS = 1000
_TOO_FEW_TO_JUDGE = 50
_BLOCK_CELLS = 1 << 16
_TOTALS = frozenset(("total", "totals", "grand total", "sum", "summe", "average", "mean"))


def is_table(path: Path) -> bool:
    return bool(_NAME.search(path.name))


def may_be_anything(path: Path) -> bool:
    """Say whether a name is that of a table, but as often of messages or binary data."""
    found = _NAME.search(path.name)
    return found is not None and found[1].lower() in ("dat", "log")


class Table:
    """Opening a table reads only its first rows, which decide what each column is for.

    Parameters
    ----------
    living
        Whether it is a device's log. Nobody is there to mend a row of that, so one that is broken
        is skipped. And its first row gives no names unless that is surely a header.
    like
        Another file of the same log. One with few rows, or no header, is read as that is.

    Attributes
    ----------
    columns, label
        The names of the inputs in their order, and of the label.
    left_out
        The reason for each of the other columns.
    values
        For each category, the values so far. A sample has the place of its own among them.
    """

    def __init__(
        self, file: Excerpt, reading: Reading, living: bool = False, like: Table | None = None
    ) -> None:
        self._path, self._reading, self._living = file.path, reading, living
        self._gaps = cells.Gaps(reading.missing_as or ())
        self._skipped: list[int] = []
        self._broken: dict[int, str] = {}
        """What is wrong with each row that has the wrong cells."""
        self._unfinished: list[int] = []
        self._doubts: list[Remark] = []
        self._text = Text(file, living)
        self.follows = like is not None and self._follow(file, like)
        if not self.follows:
            self._survey()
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
            x = np.column_stack([self._input(c, columns[c]) for c in plan.inputs])
            if self._numeric_labels:
                y = self._numbers(plan.label, columns[plan.label])
            else:
                y = self._words(columns[plan.label])
            gaps = np.column_stack([np.isnan(x), np.isnan(y) if self._numeric_labels else y == ""])
            if self._living and not self._numeric_labels:
                labels.update(y.tolist())
                for stump in damage.stumps(labels):
                    self._unfinished += [lines[row] for row in np.flatnonzero(y == stump)]
            self._examine(gaps, columns, lines)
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
            notes.append(f"skipped what is damaged or unfinished, in row {_few(damaged)} of {name}")
        if self.left_out:
            listed = some([f"{name} ({why})" for name, why in self.left_out.items()], 30)
            notes.append(f"left out the columns {listed}; `features` chooses the inputs")
        if not self.has_header:
            notes.append("found no header, so the first row is data")
        if skipped := self._above + self._skipped:
            notes.append(f"skipped what is not data, in row {_few(skipped)}")
        if self._text.legacy:
            notes.append("read as Windows-1252; if a name looks wrong, save it as UTF-8")
        return [*self._columns.remarks, *self._doubts, *map(Remark, notes)]

    def _head(self) -> list[Row]:
        """Return the first rows, but for an unfinished one. Each gap in them is a plain one."""
        head = list(islice(self._text.rows(), _SURVEYED_ROWS))
        if head and head[-1][0] == self._text.unended and (self._living or len(head) > 3):
            head.pop()
        return [(line, list(map(self._gaps.plain, row))) for line, row in head]

    def _survey(self) -> None:
        reading, head = self._reading, self._head()
        header = layout.find_header(head, reading.label, reading.features or ()) if head else None
        if not header or header.start >= len(head):
            raise NoRows(f"{self._path}: there are no rows; check the file")
        if len(header.names) < 2:
            raise Unreadable(f"{self._path}: there are no rows of two or more columns; check it")
        width, names = len(header.names), header.names
        if self._living and not header.is_sure:
            names = [""] * width
            text = "its first row may be data, so the columns go by number; if not so, set label"
            self._doubts.append(Remark(text))
        surveyed = list(zip(*(_fitted(row, width) for _, row in head[header.start :])))
        if reading.missing != "refuse" and len(head) == _SURVEYED_ROWS:
            self._look_further(surveyed, names)
        try:
            self._columns = Columns(names, surveyed, reading, self._text.separator)
        except DataError as error:
            raise DataError(f"{self._path}: {error.public}") from None
        self._header, self._start = header, header.start
        self._numeric_labels, self._surveyed = self._columns.numeric_labels, surveyed
        self._preamble = [row for _, row in head[: header.start]]
        self._above = [line for line, row in head[: header.start] if row is not header.cells]

    def _look_further(self, surveyed: list[tuple[str, ...]], names: Sequence[str]) -> None:
        """Replace each column that has only gaps so far by its first values, if any come."""
        blank = [c for c, column in enumerate(surveyed) if all(map(cells.is_missing, column))]
        later: dict[int, list[str]] = {c: [] for c in blank if names[c] or not any(names)}
        for _, row in islice(self._text.rows(), _SURVEYED_ROWS, None):
            wanted = [c for c, found in later.items() if len(found) < _TOO_FEW_TO_JUDGE]
            if not wanted:
                break
            for c in wanted:
                if c < len(row) and row[c] not in self._gaps:
                    later[c].append(self._gaps.plain(row[c]))
        for c, found in later.items():
            surveyed[c] = tuple(found) or surveyed[c]

    def _follow(self, file: Excerpt, like: Table) -> bool:
        """Take over how `like` is read, if this file cannot tell that and looks the same."""
        own, self._text = self._text, Text(file, self._living, like._text)
        head, written, width = self._head(), like._header.cells, like._width
        rows = [row for _, row in head]
        start = rows.index(written) + 1 if written in rows else 0
        if start:
            follows = len(rows) < _TOO_FEW_TO_JUDGE
        else:
            follows = usual_width(rows) == width and not layout.find_header(head, None).cells
        if not follows:
            self._text = own
            return False
        while start < len(rows) and rows[start] in like._preamble:
            start += 1
        self._header, self._columns, self._start = like._header, like._columns, start
        labels = [_fitted(row, width)[like._columns.label] for row in rows[start:]]
        self._numeric_labels = like._numeric_labels and are_numbers(labels)
        self._surveyed = like._surveyed
        self._above = [line for line, row in head[:start] if row != written]
        return True

    def _data_rows(self) -> Iterator[Row]:
        width, written, remark = self._width, self._header.cells, 0
        needed = max(self._columns.label, *self._columns.inputs) + 1
        forgiving = self._living or self._reading.missing != "refuse"
        text, last_name = self._text, written[-1] if written else ""
        previous: list[str] = []
        for line, row in islice(text.rows(), self._start, None):
            first = row[0].strip()
            usual = len(row) == width and first[:1].isdigit() and row[-1] and row[-1] != last_name
            if usual and not remark and line != text.unended:
                previous = row
                yield line, row
                continue
            if row == written or (first[:1] not in "0123456789" and self._is_aside(first, row)):
                self._skipped.append(line)
                continue
            if first and not "".join(row[1:]).strip() and cells.number(first) is None:
                remark = remark or line  # Words by themselves are no data if no data follows.
                self._skipped.append(line)
                continue
            if remark:
                self._break(remark, f"one cell, and the others {width}")
                remark = 0
            if line == text.unended and self._is_unfinished(line, row, previous, needed):
                self._unfinished.append(line)
            elif "".join(row[max(width, len(written)) :]).strip():
                self._break(line, f"{len(row)} cells, and the others {width}")
            elif forgiving and (len(row) < needed or _runs_into(row, written)):
                self._broken[line] = "too few cells"
            else:
                previous = _fitted(row, width)
                yield line, previous

    def _break(self, line: int, found: str) -> None:
        if not self._living:
            raise DataError(f"{self._path}: row {line} has {found}; correct or delete it")
        self._broken[line] = found

    def _is_unfinished(self, line: int, row: list[str], previous: list[str], needed: int) -> bool:
        """Say whether the last row, which has no line end, must be skipped."""
        if len(row) != needed:
            return len(row) < needed
        cut = damage.is_cut_short(
            row[-1], [*self._surveyed[needed - 1], *previous[needed - 1 : needed]]
        )
        if cut is None and not self._living:
            self._doubts.append(Remark(f"row {line} has no line end; delete it if it is not whole"))
            return False
        return cut is not False

    def _is_aside(self, first: str, row: list[str]) -> bool:
        """Say whether a row is a comment, or a spreadsheet's total."""
        if first.startswith("#") and not cells.is_missing(first):
            column = self._surveyed[0][:_TOO_FEW_TO_JUDGE]
            is_usual = 5 * sum(cell.startswith("#") for cell in column) > len(column)
            is_value = is_usual or self._columns.label == 0 or 0 in self._columns.categories
            return len(row) != self._width or not "".join(row[1:]).strip() or not is_value
        return self._columns.label != 0 and first.lower().rstrip(":") in _TOTALS

    def _input(self, column: int, texts: Sequence[str]) -> Array:
        if column not in self._columns.categories:
            return self._numbers(column, texts)
        name = self._columns.names[column]
        distinct, places = np.unique(self._words(texts), return_inverse=True)
        values = self.values[name]
        values += sorted(set(distinct.tolist()) - {"", *values})
        if len(values) > MOST_VALUES:
            raise DataError(
                f"{self._path}: column {name!r} has over {MOST_VALUES} different values, too many "
                "for a category; leave it out of features"
            )
        codes = [values.index(word) if word else np.nan for word in distinct.tolist()]
        return np.asarray(np.array(codes, np.float64)[places])

    def _numbers(self, column: int, texts: Sequence[str]) -> Array:
        """Whatever is no finite number becomes NaN."""
        decimal, joined, values = self._columns.decimals[column], "\0".join(texts), None
        if ".,".replace(decimal, "") not in joined and "_" not in joined:
            plain = texts if decimal == "." else joined.replace(",", ".").split("\0")
            try:
                values = np.fromiter(map(float, plain), np.float64, len(texts))
            except ValueError:
                values = None
        if values is None:
            known = {
                t: None if self._gaps.is_word(t) else cells.number(t, decimal) for t in set(texts)
            }
            values = np.array([known[text] for text in texts], np.float64)
        values[np.isinf(values) | np.isin(values, self._gaps.numbers)] = np.nan
        return values

    def _words(self, texts: Sequence[str]) -> Array:
        known = {text: "" if text in self._gaps else layout.clean(text) for text in set(texts)}
        return np.array([known[text] for text in texts])

    def _examine(self, gaps: Array, columns: Sequence[Sequence[str]], lines: list[int]) -> None:
        """Sort the cells that gave no value into gaps, signs of a broken row, and mistakes."""
        used, refused = [*self._columns.inputs, self._columns.label], []
        for place in np.flatnonzero(gaps.any(axis=0)):
            column, rows = used[place], np.flatnonzero(gaps[:, place]).tolist()
            texts, decimal = columns[column], self._columns.decimals.get(column, ".")
            is_gap = {t: self._gaps.has_number(t, decimal) for t in {texts[row] for row in rows}}
            for row in rows:
                text = texts[row]
                if not is_gap[text] and self._living and damage.is_garbled(text):
                    self._broken[lines[row]] = "a cell that is no number"
                elif not is_gap[text] or self._reading.missing == "refuse":
                    refused.append((lines[row], column, text, is_gap[text]))
        for line, column, text, gap in refused:
            if line not in self._broken:
                self._refuse(line, column, text, gap)

    def _refuse(self, line: int, column: int, text: str, is_gap: bool) -> NoReturn:
        if is_gap:
            what = f"is missing; {GAP_FIX}"
        elif column == self._columns.label:
            what = 'is not a number; correct it, or set label-type = "class"'
        else:
            what = "is not a number; correct it, or list it in missing-as if it stands for a gap"
        where = f"{self._path}: row {line}, column {self._columns.names[column]!r}: the value"
        quoting = f"{where} {text.strip()[:40]!r} {what}" if text.strip() else ""
        raise DataError(f"{where} {what}", quoting)


def _runs_into(row: list[str], header: list[str]) -> bool:
    """Say whether half a cell is followed by the header, which a logger writes as it starts."""
    return row[1:] == header[1:] and row[0].endswith(header[0])


def _fitted(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _few(lines: Sequence[int]) -> str:
    return some([str(line) for line in lines], 8)
