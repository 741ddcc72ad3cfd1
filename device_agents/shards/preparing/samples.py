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
from device_agents.shards.readers import GAP_FIX, DataError, NoRows, Reading, Remark, cells
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.excerpt import Excerpt
from device_agents.shards.readers.table import Table, is_table


def is_readable(path: Path) -> bool:
    return is_table(path) or path.suffix.lower() == ".npz"


def with_defaults(reading: Reading, table: bool) -> Reading:
    """Tables are standardised unless the user says otherwise."""
    return replace(reading, standardize=table) if reading.standardize is None else reading


def needs_moments(reading: Reading) -> bool:
    return bool(reading.standardize) or reading.missing == "mean"


class Samples:
    """`parts` has "training", and "test" if an archive has that. `summary` is of the `blocks`.

    `living` and `like` are those of a `Table`.
    """

    def __init__(
        self, file: Excerpt, reading: Reading, living: bool = False, like: Table | None = None
    ) -> None:
        if not is_readable(file.path):
            raise DataError(
                f"{file.path}: gradient training cannot read this kind of file; export a table as "
                ".csv, or save arrays as .npz with numpy.savez(path, x=samples, y=labels)"
            )
        self.reading, self._path = with_defaults(reading, is_table(file.path)), file.path
        self.table = Table(file, reading, living, like) if is_table(file.path) else None
        self._archive = None if self.table else Archive(file, reading.missing != "refuse")
        self.parts = list(self._archive.parts) if self._archive else ["training"]
        self._summary: Summary | None = None
        self._skipped = self._filled = 0

    @property
    def summary(self) -> Summary:
        if not self._summary:
            raise self._no_rows()
        return self._summary

    def notes(self) -> list[Remark]:
        notes, name = self.table.notes() if self.table else [], self._path.name
        if self._skipped:
            notes.append(Remark(f"skipped {self._skipped:,} rows of {name} that have gaps"))
        if self._filled:
            notes.append(Remark(f"filled {self._filled:,} gaps of {name} with their column's mean"))
        return notes

    def raw(self, part: str) -> Iterator[tuple[Array, Array]]:
        """Yield the samples that are not skipped for their gaps. The gaps that are left are NaN."""
        found = False
        for x, y in self.table.blocks() if self.table else self._arrays(part):
            x = x.reshape(len(x), 1) if x.ndim == 1 else x
            if self.reading.missing != "refuse" and len(y):
                x, y = self._without_gaps(x, y)
            if len(y):
                found = True
                yield x, y
        if not found:
            raise self._no_rows()

    def blocks(self, test: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield the samples that have a label, or with `test` those of the last part alone."""
        kind = self.reading.label_type
        for part in self.parts[-1:] if test else self.parts:
            for x, y in self.raw(part):
                if kind == "class" or (not kind and y.dtype.kind != "f"):
                    keep = labels.counted(y)
                    x, y = x[keep], y[keep]
                if len(y):
                    self._count(x, y)
                    yield x, y.reshape(len(y), *self.summary.label_shape)

    def _arrays(self, part: str) -> Iterator[tuple[Array, Array]]:
        assert self._archive
        numbers = cells.Gaps(self.reading.missing_as or ()).numbers
        for x, y in self._archive.blocks(part):
            if x.dtype.kind == "i" and numbers:
                x = x.astype(np.float64)
            if numbers or self.reading.missing != "refuse":
                x, y = self._with_nan(x, numbers), self._with_nan(y, numbers)
            yield x, y

    def _with_nan(self, array: Array, numbers: list[float]) -> Array:
        if array.dtype.kind != "f":
            return array
        gaps = np.isinf(array) | np.isin(array, np.array(numbers, array.dtype))
        if self.reading.missing == "refuse" and gaps.any():
            raise DataError(f"{self._path}: a value is one of missing-as; {GAP_FIX}")
        return np.where(gaps, array.dtype.type(np.nan), array)

    def _without_gaps(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A label is never filled in."""
        gaps = _gaps_in(x)
        keep = _gaps_in(y) == 0
        if self.reading.missing == "skip":
            keep &= gaps == 0
        self._skipped += int(np.count_nonzero(~keep))
        self._filled += int(gaps[keep].sum())
        return x[keep], y[keep]

    def _count(self, x: Array, y: Array) -> None:
        block = Summary.of(self._path.name, x, y, self.reading, self.table)
        if needs_moments(self.reading):
            block = replace(block, moments=Moments.of(x))
        both = self._summary + block if self._summary else block
        self._summary = both.with_few_names(self.reading)

    def _no_rows(self) -> NoRows:
        if self._skipped:
            return NoRows(f'{self._path}: every row has a gap; set features, or missing = "mean"')
        return NoRows(f"{self._path}: there are no rows with a label; check the file")


def _gaps_in(array: Array) -> Array:
    """Return the number of gaps in each row."""
    if array.dtype.kind not in "fU":
        return np.zeros(len(array), np.int64)
    gaps = np.isnan(array) if array.dtype.kind == "f" else array == ""
    return np.asarray(gaps.reshape(len(array), -1).sum(axis=1))
