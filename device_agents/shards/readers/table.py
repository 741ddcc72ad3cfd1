"""A table of separated cells or of JSON lines, as blocks of samples and raw labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import (
    GAP_FIX,
    DataError,
    NoRows,
    RawBlock,
    ReadOptions,
    Remark,
    Unreadable,
    cells,
    damage,
    layout,
    some,
    units,
)
from device_agents.shards.readers.body import Body
from device_agents.shards.readers.columns import Columns, are_numbers
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.headers import Headers
from device_agents.shards.readers.names import clean
from device_agents.shards.readers.text import Row, Text, usual_width
from device_agents.wording import for_count, plural

MAX_CATEGORY_VALUES = 1000
"""The most distinct values of one categorical column. Each becomes an input."""

_TABLE_NAME = re.compile(
    r"\.(csv|tsv|tab|txt|data|dat|log|jsonl|ndjson|json)([-._]\d[-_.\dT]*)?(\.gz)?$", re.IGNORECASE
)
"""A table's suffix, with any number or date that rotating a log has added."""

_SURVEYED_ROWS = 1000
_MIN_ROWS_TO_JUDGE = 50
_BLOCK_CELLS = 1 << 16
_SUFFIX_RANKS = {"dat": 1, "log": 1, "jsonl": 2, "ndjson": 2, "json": 3}


def is_table(path: Path) -> bool:
    """Return whether a file's name is that of a table, also a rotated or compressed one."""
    return bool(_TABLE_NAME.search(path.name))


def suffix_rank(path: Path) -> int:
    """Return 0 for a file whose name shows that it is data, and more the less it does."""
    found = _TABLE_NAME.search(path.name)
    return _SUFFIX_RANKS.get(found[1].lower(), 0) if found else 0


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
    units
        The unit of each of those columns whose numbers are written with one.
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
        self._doubts: list[Remark] = []
        self._text = Text(file, is_live_log)
        self.follows = like is not None and self._adopt_layout(file, like)
        if not self.follows:
            self._detect_layout()
        self._width, plan = len(self._header.names), self._columns
        self.columns = [plan.names[c] for c in plan.inputs]
        self.label = None if reading.is_unlabelled else plan.names[plan.label]
        self.left_out, self.has_times = plan.left_out, bool(plan.times)
        self.values: dict[str, list[str]] = {plan.names[c]: [] for c in plan.categories}
        self.units = {plan.names[c]: unit for c, unit in plan.units.items()}
        self._body = Body(
            self._text,
            self._start,
            self._header,
            plan,
            self._surveyed,
            self._preamble,
            reading,
            is_live_log,
        )

    @property
    def has_header(self) -> bool:
        return bool(self._header.cells)

    @property
    def skipped_lines(self) -> list[int]:
        """The lines that `blocks` has skipped, in order."""
        body, text = self._body, self._text
        return sorted({*body.broken, *body.unfinished, *body.skipped, *text.damaged, *text.skipped})

    def blocks(self) -> Iterator[RawBlock]:
        """Yield float64 samples, and their labels as float64 or as text. A gap is NaN or ""."""
        plan, body, count = self._columns, self._body, 0
        rows = body.rows()
        labels: Counter[str] = Counter()
        while block := list(islice(rows, max(16, _BLOCK_CELLS // self._width))):
            lines = [line for line, _ in block]
            columns = list(zip(*(row for _, row in block)))
            x = np.column_stack([self._parse_input(c, columns[c]) for c in plan.inputs])
            y: Array
            if self.label is None:
                y = np.zeros(len(x))
            elif self._numeric_labels:
                y = self._parse_numbers(plan.label, columns[plan.label])
            else:
                y = self._parse_words(columns[plan.label])
            gaps = np.column_stack([np.isnan(x), np.isnan(y) if self._numeric_labels else y == ""])
            if self._is_live_log and not self._numeric_labels:
                labels.update(map(str, y))
                for truncated in damage.truncated_labels(labels):
                    body.unfinished += [lines[row] for row in np.flatnonzero(y == truncated)]
            self._check_unparsed_cells(gaps, columns, lines)
            whole = ~np.isin(lines, [*body.broken, *body.unfinished])
            count += len(block)
            times = _time_texts([columns[c] for c in plan.times])
            yield RawBlock(x[whole], y[whole], np.array(lines)[whole], list(compress(times, whole)))
        broken = dict.fromkeys(self._text.damaged if self._text.keys else (), "broken JSON")
        broken.update(body.broken)
        if len(broken) > max(10, count / 10):
            line = min(broken)
            raise DataError(
                f"{self._path}: row {line} has {broken[line]}, and {len(broken):,} "
                "rows are broken in all; check how the file is written"
            )

    def notes(self) -> list[Remark]:
        """Return what the user should know of how the table was read, after `blocks`."""
        notes, name, body = [], self._path.name, self._body
        remarks = [*self._columns.remarks, *self._doubts, *body.doubts]
        if damaged := sorted({*body.broken, *body.unfinished, *self._text.damaged}):
            notes.append(f"skipped {_list_rows(damaged)} of {name} as damaged or unfinished")
        if self.left_out:
            listed = some([f"{name} ({why})" for name, why in self.left_out.items()], 30)
            notes.append(
                f"left out the {for_count(len(self.left_out), 'column', 'columns')} {listed}; "
                "`features` chooses the inputs"
            )
        if self.units:
            listed = some([f"{name} in {unit}" for name, unit in self.units.items()], 30)
            public = f"read {some(list(self.units), 30)} as numbers with a unit"
            remarks.append(Remark(public, f"read the numbers of {listed}"))
        if rare := self._text.rare_keys:
            notes.append(f"left out {plural(rare, 'key')} that only one line of {name} has")
        if body.changed:
            notes.append(
                f"the header of {name} changes in {_list_rows(body.changed)}; the rows below are "
                "read by their own header, and columns that the first one lacks are left out"
            )
        if not self.has_header:
            notes.append("found no header, so the first row is data")
        if skipped := sorted({*self._above, *body.skipped, *self._text.skipped} - {*damaged}):
            notes.append(
                f"skipped {_list_rows(skipped)} as not data, such as a title, a comment or a total"
            )
        if self._text.legacy:
            notes.append("read as Windows-1252; if a name looks wrong, save it as UTF-8")
        return [*remarks, *map(Remark, notes)]

    def _first_rows(self) -> list[Row]:
        """Return the first rows, without an unfinished last one, and with "?" for unusual gaps."""
        head = list(islice(self._text.rows(), _SURVEYED_ROWS))
        is_wary = self._is_live_log and not self._reading.trusts_last_row
        if head and head[-1][0] == self._text.unended and (is_wary or len(head) > 3):
            head.pop()
        return [(line, list(map(self._gaps.plain, row))) for line, row in head]

    def _detect_layout(self) -> None:
        """Find the header, and decide what each column is for, from the first rows."""
        reading, head = self._reading, self._first_rows()
        header = self._find_header(head, reading) if head else None
        if not header or header.start >= len(head):
            raise NoRows(f"{self._path}: there are no rows; check the file")
        needs_one = reading.horizon or reading.is_unlabelled  # A column's past is an input too.
        first_cells = [row[0] for _, row in head[header.start :]]
        if len(header.names) < 2 and not (needs_one and are_numbers(first_cells)):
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
        rows = Headers(header.names, header.cells, self._text.separator).data(head[header.start :])
        surveyed = list(zip(*rows))
        if not surveyed:
            raise NoRows(f"{self._path}: there are no rows; check the file")
        if reading.missing != "refuse" and len(head) == _SURVEYED_ROWS:
            self._sample_empty_columns(surveyed, names, header)
        try:
            self._columns = Columns(names, surveyed, reading, self._text.separator)
        except DataError as error:
            raise DataError(f"{self._path}: {error.public}") from None
        self._header, self._start = header, header.start
        self._numeric_labels, self._surveyed = self._columns.numeric_labels, surveyed
        self._preamble = [row for _, row in head[: header.start]]
        self._above = [line for line, row in head[: header.start] if row is not header.cells]

    def _find_header(self, head: Sequence[Row], reading: ReadOptions) -> layout.Header:
        if self._text.keys:
            return layout.Header([clean(key) for key in self._text.keys], 1, head[0][1])
        return layout.find_header(head, reading.label, reading.features or ())

    def _sample_empty_columns(
        self, surveyed: list[tuple[str, ...]], names: Sequence[str], header: layout.Header
    ) -> None:
        """Replace each all-gap column of `surveyed` by its first values further down, if any."""
        blank = [c for c, column in enumerate(surveyed) if all(map(cells.is_missing, column))]
        later: dict[int, list[str]] = {c: [] for c in blank if names[c] or not any(names)}
        rows = islice(self._text.rows(), header.start, None)
        for row in Headers(header.names, header.cells, self._text.separator).data(rows):
            wanted = [c for c, found in later.items() if len(found) < _MIN_ROWS_TO_JUDGE]
            if not wanted:
                break
            for c in wanted:
                if row[c] not in self._gaps:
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
            follows = (
                usual_width(rows) == width and not self._find_header(head, ReadOptions()).cells
            )
        if not follows or bool(own.keys) != bool(like._text.keys):
            self._text = own
            return False
        while start < len(rows) and rows[start] in like._preamble:
            start += 1
        self._header, self._columns, self._start = like._header, like._columns, start
        label, data = like._columns.label, Headers(like._header.names, written).data(head[start:])
        labels = units.without(like._columns.units.get(label, ""), [row[label] for row in data])
        self._numeric_labels = like._numeric_labels and (label < 0 or are_numbers(labels))
        self._surveyed, self._preamble = like._surveyed, like._preamble
        self._above = [line for line, row in head[:start] if row != written]
        return True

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
        unit = self._columns.units.get(column, "")
        strays = set(units.strays(unit, texts))
        texts = units.without(unit, ["" if t in strays else t for t in texts] if strays else texts)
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
        known = {text: "" if text in self._gaps else clean(text) for text in set(texts)}
        return np.array([known[text] for text in texts])

    def _check_unparsed_cells(
        self, gaps: Array, columns: Sequence[Sequence[str]], lines: list[int]
    ) -> None:
        """Decide for each cell that gave no value whether it is a gap, damage, or a mistake.

        `gaps` marks those cells, for each input and the label. Damage in a live log marks its row
        as broken. A mistake raises `DataError`, and so does a gap under missing = "refuse".
        """
        used, refused = self._columns.used, []
        for place in np.flatnonzero(gaps.any(axis=0)):
            column, rows = used[place], np.flatnonzero(gaps[:, place]).tolist()
            texts, decimal = columns[column], self._columns.decimals.get(column, ".")
            is_gap = {
                t: self._gaps.is_gap_among_numbers(units.split(t)[0], decimal)
                for t in {texts[row] for row in rows}
            }
            for row in rows:
                text = texts[row]
                is_damage = damage.is_garbled(text) and not self._is_in_another_unit(column, text)
                if not is_gap[text] and self._is_live_log and is_damage:
                    self._body.broken[lines[row]] = "a cell that is not a number"
                elif not is_gap[text] or self._reading.missing == "refuse":
                    refused.append((lines[row], column, text, is_gap[text]))
        for line, column, text, gap in refused:
            if line not in self._body.broken or self._is_in_another_unit(column, text):
                self._refuse(line, column, text, gap)

    def _is_in_another_unit(self, column: int, text: str) -> bool:
        """Return whether a cell is a number in another unit than its column's, or in none.

        A row's last cell may only have been cut short.
        """
        usual, (number, own) = self._columns.units.get(column, ""), units.split(text)
        if column == self._width - 1 and self._is_live_log and usual.startswith(own):
            return False
        return (bool(usual) or own == units.PERCENT) and cells.number(number) is not None

    def _refuse(self, line: int, column: int, text: str, is_gap: bool) -> NoReturn:
        """Raise the `DataError` for one cell that is missing or is not a number."""
        if is_gap:
            what = f"is missing; {GAP_FIX}"
        elif self._is_in_another_unit(column, text):
            what = "is not in the unit of the others; write the whole column in one unit"
        elif column == self._columns.label:
            what = 'is not a number; correct it, or set label-type = "class"'
        else:
            what = (
                "is not a number; correct it, or list it in missing-as if it marks a missing value"
            )
        where = f"{self._path}: row {line}, column {self._columns.names[column]!r}: the value"
        quoting = f"{where} {text.strip()[:40]!r} {what}" if text.strip() else ""
        raise DataError(f"{where} {what}", quoting)


def _time_texts(columns: Sequence[Sequence[str]]) -> list[str]:
    """Return each row's time as one text, from the columns that `Columns.times` names."""
    if len(columns) < 3:
        return [" ".join(parts).strip() for parts in zip(*columns)]
    rows = (
        [*(part.strip().zfill(2) for part in parts), "00", "00", "00"] for parts in zip(*columns)
    )
    return ["{}-{}-{} {}:{}:{}".format(*parts) for parts in rows]


def _list_rows(lines: Sequence[int]) -> str:
    """Return "row 3" or "rows 3, 8", with only the first few numbers."""
    return f"{for_count(len(lines), 'row', 'rows')} {some([str(line) for line in lines], 8)}"
