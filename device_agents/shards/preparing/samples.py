"""One table or `.npz`, as blocks of rows and a summary of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, Reading
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.table import Table, is_table


def is_readable(path: Path) -> bool:
    return is_table(path) or path.suffix.lower() == ".npz"


class Samples:
    """`parts` has "training", and "test" if an archive has that. `summary` is of the `blocks`."""

    def __init__(self, path: Path, reading: Reading) -> None:
        if not is_readable(path):
            raise DataError(
                f"{path}: gradient training cannot read this kind of file; export a table as "
                ".csv, or save arrays as .npz with numpy.savez(path, x=samples, y=labels)"
            )
        self.table: Table | None = None
        if is_table(path):
            as_text = reading.label_type == "class"
            self.table = Table(path, reading.label, reading.features, reading.decimal, as_text)
            reading = replace(reading, standardize=reading.standardize is not False)
        self.parts = ["training"] if self.table else list(Archive(path).parts)
        self.reading, self._path = reading, path
        self._summary: Summary | None = None

    @property
    def summary(self) -> Summary:
        if not self._summary:
            raise DataError(f"{self._path}: there is no labelled sample; check the file")
        return self._summary

    def notes(self) -> list[str]:
        return self.table.notes() if self.table else []

    def raw(self, part: str) -> Iterator[tuple[Array, Array]]:
        return self.table.blocks() if self.table else Archive(self._path).blocks(part)

    def blocks(self, test: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield the samples that have a label, or with `test` those of the last part alone."""
        kind = self.reading.label_type
        for part in self.parts[-1:] if test else self.parts:
            for x, y in self.raw(part):
                x = x.reshape(len(x), 1) if x.ndim == 1 else x
                if kind == "class" or (not kind and y.dtype.kind != "f"):
                    keep = labels.counted(y)
                    x, y = x[keep], y[keep]
                if len(y):
                    self._count(x, y)
                    yield x, y.reshape(len(y), *self.summary.label_shape)

    def _count(self, x: Array, y: Array) -> None:
        block = Summary.of(self._path.name, x, y, self.reading, self.table)
        if self.reading.standardize:
            block = replace(block, moments=Moments.of(x))
        both = self._summary + block if self._summary else block
        self._summary = both.with_few_names(self.reading)
