"""One table or `.npz` of a device's, as blocks of rows and a summary of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.local.summary import Summary
from device_agents.shards.readers import DataError, preparing
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.table import Table, is_table

IGNORED = -100

_MOST_CLASSES = 100_000


def is_readable(path: Path) -> bool:
    return is_table(path) or path.suffix.lower() == ".npz"


class Samples:
    """`reading` has the keys of `[training]` that say how. `summary` is whole after `blocks`."""

    def __init__(self, path: Path, reading: Mapping[str, Any]) -> None:
        if not is_readable(path):
            raise DataError(f"{path}: gradient training reads .npz files and tables, not this")
        self._path, self._kind = path, reading["label_type"]
        self._table: Table | None = None
        if is_table(path):
            keys = reading["label"], reading["features"], reading["decimal"]
            self._table = Table(path, *keys, text_labels=self._kind == "class")
        standardize = reading["standardize"]
        self._standardize = bool(self._table) if standardize is None else standardize
        self._summary: Summary | None = None

    @property
    def summary(self) -> Summary:
        if not self._summary:
            raise DataError(f"{self._path}: there is no labelled sample; check the file")
        return self._summary

    def notes(self) -> list[str]:
        return self._table.notes() if self._table else []

    def blocks(self, test: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield all samples with their raw labels, or with `test` an archive's test part alone."""
        for x, y in self._raw(test):
            x = x.reshape(len(x), 1) if x.ndim == 1 else x
            if self._are_classes(y):
                y = y[:, 0] if y.shape[1:] == (1,) else y
                labelled = y.astype(str) != str(IGNORED) if y.dtype.kind in "US" else y != IGNORED
                keep = labelled.reshape(len(y), -1).any(axis=1)
                x, y = (x, y) if keep.all() else (x[keep], y[keep])
            if len(y):
                self._count(x, y)
                yield x, y

    def _raw(self, test: bool) -> Iterator[tuple[Array, Array]]:
        if self._table:
            yield from self._table.blocks()
            return
        archive = Archive(self._path)
        for part in list(archive.parts)[-1 if test else 0 :]:
            yield from archive.blocks(part)

    def _are_classes(self, y: Array) -> bool:
        """A table's numbers may prove to be classes too, when all devices' have been seen."""
        return self._kind == "class" or (not self._kind and y.dtype.kind != "f")

    def _count(self, x: Array, y: Array) -> None:
        table, worded = self._table, y.dtype.kind in "US"
        if worded and self._kind == "number":
            raise DataError(f'{self._path}: the labels are text; set label-type = "class"')
        before = self._summary
        may_be_classes = bool(table) and not self._kind and (not before or before.names is not None)
        named = worded or self._kind == "class" or may_be_classes
        block = Summary(
            self._path.name,
            len(y),
            x.shape[1:],
            "uint8" if x.dtype == np.uint8 else "integers" if x.dtype.kind in "iu" else "floats",
            y.shape[1:],
            "text" if worded else "floats" if y.dtype.kind == "f" else "integers",
            tuple(table.columns) if table else None,
            table.label if table else None,
            tuple(preparing.label_names(y) - {str(IGNORED)}) if named else None,
            self._top(y) if not named and self._are_classes(y) else -1,
            preparing.Moments.of(x) if self._standardize else None,
        )
        self._summary = self._with_few_names(before + block if before else block)

    def _top(self, y: Array) -> int:
        y = y.astype(np.int64)
        if ((y < 0) & (y != IGNORED)).any() or y.max() >= _MOST_CLASSES:
            raise DataError(
                f"{self._path}: a label is negative or over {_MOST_CLASSES}; number the classes "
                'from 0, or set label-type to "class" or "number"'
            )
        return int(y.max())

    def _with_few_names(self, summary: Summary) -> Summary:
        """Labels that are nearly all different are data themselves, and must not be reported."""
        if summary.names is None:
            return summary
        if summary.labels != "text" and not self._kind:
            few = preparing.are_classes(set(summary.names), 1 << 30)
            return summary if few else replace(summary, names=None)
        most = _MOST_CLASSES if self._kind else min(max(20, summary.rows / 2), _MOST_CLASSES)
        if len(summary.names) > most and (self._table or len(summary.names) > _MOST_CLASSES):
            raise DataError(
                f"{self._path}: nearly every row has another label, so it is no class; "
                'name the column to predict, as in label = "activity"'
            )
        return summary
