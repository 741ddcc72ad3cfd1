"""One table or `.npz`, as blocks of rows and a summary of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import (
    GAP_FIX,
    DataError,
    NoRows,
    RawBlock,
    ReadOptions,
    Remark,
    cells,
)
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.table import Table, is_table
from device_agents.wording import plural

_EFFECT_OF_GAPS = {
    "skip": "a sample that has one is left out",
    "mean": "an input gets its column's mean, and a sample without a label is left out",
    "previous": "an input gets the reading before it, and a sample without a label is left out",
}


def is_readable(path: Path) -> bool:
    """Return whether a file's name is that of a table or an `.npz`."""
    return is_table(path) or path.suffix.lower() == ".npz"


def with_defaults(reading: ReadOptions, table: bool) -> ReadOptions:
    """Return the options with `standardize` decided: by default, on only for a `table`."""
    return replace(reading, standardize=table) if reading.standardize is None else reading


def needs_moments(reading: ReadOptions) -> bool:
    """Return whether the columns' means are needed, to standardize or to fill gaps."""
    return bool(reading.standardize) or reading.missing == "mean"


class Samples:
    """Reads the samples and labels of one table or `.npz` in blocks, and summarises them.

    `parts` has "training", and "test" if an archive has that. `is_live_log` and `like` are passed
    to `Table`.
    """

    def __init__(
        self,
        file: FilePrefix,
        reading: ReadOptions,
        is_live_log: bool = False,
        like: Table | None = None,
    ) -> None:
        if not is_readable(file.path):
            raise DataError(
                f"{file.path}: gradient training cannot read this kind of file; export a table as "
                ".csv, or save arrays as .npz with numpy.savez(path, x=samples, y=labels)"
            )
        self.reading, self.path = with_defaults(reading, is_table(file.path)), file.path
        self.table = Table(file, reading, is_live_log, like) if is_table(file.path) else None
        self._archive = None
        if not self.table:
            self._archive = Archive(file, reading.missing != "refuse", not reading.is_unlabelled)
        self.parts = list(self._archive.parts) if self._archive else ["training"]
        self._summary: Summary | None = None
        self._skipped = self._filled = self._gaps = 0

    @property
    def summary(self) -> Summary:
        """The summary of the rows that `blocks` has yielded. Raises `NoRows` if there are none."""
        if not self._summary:
            raise self._no_rows_error()
        return self._summary

    def notes(self) -> list[Remark]:
        """Return what the user should know of how the file was read, once it has been."""
        notes, name = self.table.notes() if self.table else [], self.path.name
        if self._skipped:
            notes.append(
                Remark(f"skipped {plural(self._skipped, 'row')} of {name} with missing values")
            )
        if self._filled:
            filled = plural(self._filled, "missing value")
            notes.append(Remark(f"filled {filled} of {name} with the column's mean"))
        if self._gaps:
            rows, effect = plural(self._gaps, "row"), _EFFECT_OF_GAPS[self.reading.missing]
            notes.append(Remark(f"{name} has missing values in {rows}; {effect}"))
        return notes

    def raw(self, part: str) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of the samples and labels of one part, without rows skipped for gaps.

        The gaps that are left are NaN.
        """
        found = False
        for x, y, *_ in self._raw_blocks(part):
            if self.reading.missing != "refuse" and len(y):
                x, y = self._drop_rows_with_gaps(x, y)
            if len(y):
                found = True
                yield x, y
        if not found:
            raise self._no_rows_error()

    def blocks(self, test: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of the samples that have a label, and add them to `summary`.

        With `test`, only the last part is read: the test part, if there is one.
        """
        for part in self.parts[-1:] if test else self.parts:
            for x, y in self.raw(part):
                if not (keep := labels.are_present(y, self.reading)).all():
                    x, y = x[keep], y[keep]
                if len(y):
                    self._add_to_summary(x, y)
                    yield x, y.reshape(len(y), *self.summary.label_shape)

    def in_order(self, part: str) -> Iterator[RawBlock]:
        """Yield all rows of one part with their gaps, for a series, and add them to `summary`."""
        found = False
        for block in self._raw_blocks(part):
            if len(block.y):
                found = True
                self._add_to_summary(block.x, block.y[labels.are_present(block.y, self.reading)])
                self._gaps += int(np.count_nonzero(_gaps_in(block.x) + _gaps_in(block.y)))
                yield block
        if not found:
            raise self._no_rows_error()

    def _raw_blocks(self, part: str) -> Iterator[RawBlock]:
        """Yield the blocks of one part, with each gap as NaN or ""."""
        if self.table:
            yield from self.table.blocks()
            return
        assert self._archive
        numbers, done = cells.Gaps(self.reading.missing_as or ()).numbers, 0
        for x, y in self._archive.blocks(part):
            if x.dtype.kind == "i" and numbers:
                x = x.astype(np.float64)
            if numbers or self.reading.missing != "refuse":
                x, y = self._with_nan(x, numbers), self._with_nan(y, numbers)
            x = x.reshape(len(x), 1) if x.ndim == 1 else x
            yield RawBlock(x, y, done + 1 + np.arange(len(x)))
            done += len(x)

    def _with_nan(self, array: Array, numbers: list[float]) -> Array:
        """Return `array` with NaN for infinities and for `numbers`, which stand for gaps."""
        if array.dtype.kind != "f":
            return array
        gaps = np.isinf(array) | np.isin(array, np.array(numbers, array.dtype))
        if self.reading.missing == "refuse" and gaps.any():
            raise DataError(
                f"{self.path}: a value is missing, since it is listed in missing-as; {GAP_FIX}"
            )
        return np.where(gaps, array.dtype.type(np.nan), array)

    def _drop_rows_with_gaps(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Drop the rows that lack a label and, with missing = "skip", those with any gap."""
        gaps = _gaps_in(x)
        keep = _gaps_in(y) == 0
        if self.reading.missing == "skip":
            keep &= gaps == 0
        self._skipped += int(np.count_nonzero(~keep))
        self._filled += int(gaps[keep].sum())
        return x[keep], y[keep]

    def _add_to_summary(self, x: Array, y: Array) -> None:
        block = Summary.of(self.path.name, x, y, self.reading, self.table)
        if needs_moments(self.reading):
            block = replace(block, moments=Moments.of(x))
        both = self._summary + block if self._summary else block
        self._summary = both.without_regression_targets(self.reading)

    def _no_rows_error(self) -> NoRows:
        if self._skipped:
            return NoRows(
                f"{self.path}: every row has a missing value; leave the empty columns out of "
                '`features`, or set missing = "mean"'
            )
        return NoRows(f"{self.path}: there are no rows with a label; check the file")


def _gaps_in(array: Array) -> Array:
    """Return the number of gaps in each row."""
    if array.dtype.kind not in "fU":
        return np.zeros(len(array), np.int64)
    gaps = np.isnan(array) if array.dtype.kind == "f" else array == ""
    return np.asarray(gaps.reshape(len(array), -1).sum(axis=1))
