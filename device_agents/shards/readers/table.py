"""A CSV or TSV table as blocks of samples and raw labels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import DataError, cells, layout
from device_agents.shards.readers.text import Row, Text

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".data")

_SURVEYED_ROWS = 1000
_BLOCK_CELLS = 1 << 16
_TOTALS = frozenset(("total", "totals", "grand total", "sum", "summe", "average", "mean"))


def is_table(path: Path) -> bool:
    return path.name.lower().endswith((*SUFFIXES, *(f"{suffix}.gz" for suffix in SUFFIXES)))


class Table:
    """Opening a table reads only its first rows, which decide what each column is for.

    Parameters
    ----------
    label, features
        The column to predict, and the inputs. By default the last, and all other measurements.
    decimal
        "." or ",", for a table whose numbers all leave it open.
    text_labels
        Read the labels as text, even if they look like numbers.

    Attributes
    ----------
    columns, label
        The names of the inputs in their order, and of the label.
    left_out
        The reason for each of the other columns.
    """

    def __init__(
        self,
        path: Path,
        label: str | None = None,
        features: Sequence[str] | None = None,
        decimal: str | None = None,
        text_labels: bool = False,
    ) -> None:
        self._path, self._text = path, Text(path)
        self._skipped: list[int] = []
        self._doubts: list[str] = []
        head = list(islice(self._text.rows(), _SURVEYED_ROWS))
        header = layout.find_header(head, label) if head else None
        if not header or header.start >= len(head) or len(header.names) < 2:
            raise DataError(f"{path}: there are no rows of two or more columns; check the file")
        self._start, self._width = header.start, len(header.names)
        self._written = header.cells
        self._names = [name or f"column {c + 1}" for c, name in enumerate(header.names)]
        self._above = [line for line, row in head[: header.start] if row is not header.cells]
        padded = (row + [""] * self._width for _, row in head[header.start :])
        surveyed = list(zip(*(row[: self._width] for row in padded)))
        try:
            self._choose(header.names, surveyed, label, features)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
        self._numeric_labels = not text_labels and _are_numbers(surveyed[self._label])
        self._decimals = self._decimal_marks(surveyed, decimal)
        self.columns = [self._names[c] for c in self._inputs]
        self.label = self._names[self._label]

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield float64 samples, and their labels as float64 or as text."""
        self._skipped, rows = [], self._data_rows()
        while block := list(islice(rows, max(16, _BLOCK_CELLS // self._width))):
            lines, columns = [line for line, _ in block], list(zip(*(row for _, row in block)))
            x = np.column_stack([self._numbers(c, columns[c], lines) for c in self._inputs])
            read = self._numbers if self._numeric_labels else self._words
            yield x, read(self._label, columns[self._label], lines)

    def notes(self) -> list[str]:
        """Return what the user should know of how the table was read, after `blocks`."""
        notes = list(self._doubts)
        if self.left_out:
            listed = some([f"{name} ({why})" for name, why in self.left_out.items()], 30)
            notes.append(f"left out the columns {listed}; `features` chooses the inputs")
        if not self._written:
            notes.append("found no header, so the first row is data")
        if skipped := self._above + self._skipped:
            notes.append(f"skipped what is not data, in row {some(list(map(str, skipped)), 8)}")
        if self._text.legacy:
            notes.append("read as Windows-1252; if a name looks wrong, save it as UTF-8")
        return notes

    def _choose(
        self,
        names: Sequence[str],
        surveyed: Sequence[Sequence[str]],
        label: str | None,
        features: Sequence[str] | None,
    ) -> None:
        real = [c for c, name in enumerate(names) if name or "".join(surveyed[c]).strip()]
        self._label = layout.find_column(label, self._names, "label") if label else real[-1]
        others = [c for c in real if c != self._label]
        if features:
            self._inputs = [layout.find_column(name, self._names, "features") for name in features]
            if self._label in self._inputs:
                raise DataError(f"the label {self._names[self._label]!r} is in features; remove it")
            reasons = {c: "not in features" for c in others if c not in self._inputs}
        else:
            reasons = {c: layout.reason_to_leave_out(names[c], surveyed[c], c == 0) for c in others}
            self._inputs = [c for c in others if not reasons[c]]
        self.left_out = {self._names[c]: why for c, why in reasons.items() if why}
        if not self._inputs:
            listed = some([f"{name} is {why}" for name, why in self.left_out.items()], 8)
            raise DataError(f"no column is an input ({listed}); name some of numbers in features")
        why = layout.reason_to_leave_out(names[self._label], surveyed[self._label], False)
        unique = len(set(surveyed[self._label])) == len(surveyed[self._label]) > 10
        if not label and (why in ("a time", "empty") or (why == "an id" and unique)):
            raise DataError(
                f"the last column, {self._names[self._label]!r}, is {why}; "
                'name the one to predict, as in label = "activity"'
            )

    def _decimal_marks(
        self, surveyed: Sequence[Sequence[str]], given: str | None
    ) -> dict[int, str]:
        """A column's own numbers decide its mark, or else the other columns'."""
        numeric = [*self._inputs, self._label] if self._numeric_labels else self._inputs
        if given:
            return dict.fromkeys(numeric, given)
        marks = {c: cells.decimal_mark(surveyed[c][:200]) for c in numeric}
        known = [mark for mark in marks.values() if mark]
        usual = max(".,", key=known.count) if known else ""
        if not usual:
            marked = [cell for c in numeric for cell in surveyed[c] if "," in cell or "." in cell]
            usual = cells.decimal_mark(marked) or self._guess_mark(marked)
        return {c: mark or usual for c, mark in marks.items()}

    def _guess_mark(self, marked: Sequence[str]) -> str:
        separator = self._text.separator
        if not marked:
            return "," if separator == ";" else "."
        mark = "," if "," in marked[0] and separator != "," else "."
        if "," in marked[0] or separator == ";":
            value, other = cells.number(marked[0], mark), ".,".replace(mark, "")
            self._doubts.append(f'read {marked[0]} as {value}; if not so, set decimal = "{other}"')
        return mark

    def _data_rows(self) -> Iterator[Row]:
        width, written, remark = self._width, self._written, None
        for line, row in islice(self._text.rows(), self._start, None):
            first = row[0].strip()
            if row == written or (first[:1] not in "0123456789" and self._is_aside(first, row)):
                self._skipped.append(line)
            elif first and not "".join(row[1:]).strip() and cells.number(first) is None:
                remark = remark or line  # Words by themselves are no data if no data follows.
                self._skipped.append(line)
            elif remark or (len(row) > width and "".join(row[width:]).strip()):
                found = "one cell" if remark else f"{len(row)} cells"
                raise DataError(
                    f"{self._path}: row {remark or line} has {found}, and the others {width}; "
                    "correct or delete it"
                )
            else:
                yield line, row if len(row) == width else (row + [""] * width)[:width]

    def _is_aside(self, first: str, row: list[str]) -> bool:
        """Say whether a row is a comment, or a spreadsheet's total."""
        if first.startswith("#") and not cells.is_missing(first):
            return len(row) != self._width or not "".join(row[1:]).strip()
        return self._label != 0 and first.lower().rstrip(":") in _TOTALS

    def _numbers(self, column: int, texts: Sequence[str], lines: Sequence[int]) -> Array:
        decimal, joined = self._decimals[column], "\0".join(texts)
        if ".,".replace(decimal, "") not in joined and "_" not in joined:
            plain = texts if decimal == "." else joined.replace(",", ".").split("\0")
            try:
                values = np.fromiter(map(float, plain), np.float64, len(texts))
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        known = {text: cells.number(text, decimal) for text in set(texts)}
        for line, text in zip(lines, texts):
            if known[text] is None:
                self._refuse(line, column, text)
        return np.array([known[text] for text in texts], np.float64)

    def _words(self, column: int, texts: Sequence[str], lines: Sequence[int]) -> Array:
        known = {text: layout.clean(text) for text in set(texts)}
        if missing := [texts.index(text) for text in known if cells.is_missing(text)]:
            self._refuse(lines[min(missing)], column, texts[min(missing)])
        return np.array([known[text] for text in texts])

    def _refuse(self, line: int, column: int, text: str) -> NoReturn:
        what = "is missing" if cells.is_missing(text) else "is not a finite number"
        shown = f" {text.strip()[:40]!r}" if text.strip() else ""
        if column != self._label:
            fix = "correct it, delete the row, or leave the column out of features"
        elif cells.is_missing(text):
            fix = "fill it in, delete the row, or name another column as label"
        else:
            fix = 'correct it, or set label-type = "class"'
        where = f"{self._path}: row {line}, column {self._names[column]!r}"
        raise DataError(f"{where}: the value{shown} {what}; {fix}")


def _are_numbers(labels: Sequence[str]) -> bool:
    """A few words among many different numbers are slips, and among few they are classes."""
    distinct = [label for label in set(labels) if not cells.is_missing(label)]
    return not any(map(cells.is_truth, distinct)) and layout.share_of_numbers(distinct) > 0.9


def some(words: Sequence[str], most: int) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
