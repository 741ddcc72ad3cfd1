"""A device's series as files of rows: cutting it into shards and a test part, and reading samples.

Each shard has consecutive rows, and begins with those that its first window shares with the shard
before. After its rows, a file lists those that have a sample. The test part is in the first shard,
so that one worker scores all of it.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards import CacheError
from device_agents.shards.listing import Entry
from device_agents.shards.local.rows import RowEncoder, decoded, row_dtype
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.readers import ReadOptions
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.series.table import Series
from device_agents.shards.series.windows import Windows
from device_agents.shards.store import Store

_INDEX = np.dtype("<u4")


def cut_series(
    series: Series, reading: ReadOptions, count: int, store: Store, on_rows: Callable[[int], None]
) -> list[list[Entry]]:
    """Write a series to the store, and return the entries of each of `count` shards."""
    split, encoder, done = series.training_rows(reading.test_fraction), RowEncoder(), 0
    ends = [split * shard // count for shard in range(count + 1)]
    ranges = zip(ends, ends[1:])
    shards = [
        _File(store, number, max(0, start - reading.span + 1), start, stop)
        for number, (start, stop) in enumerate(ranges)
    ]
    test = _File(store, count, split, split, 1 << 62)
    for block in series.blocks(reading.test_fraction):
        records = encoder.records(block.x, block.y)
        for file in [test] if block.is_test else shards:
            file.add(records, block.is_sample, done)
        done += len(records)
        on_rows(done)
    summary = series.training or series.test
    layout = encoder.layout(summary.columns if summary else None, series.values)
    entries = [file.finish(layout) for file in shards]
    entries[0] += test.finish({**layout, "is_test": True})
    return entries


class _File:
    """A file of the rows from `first` to before `stop`, and of the samples from the row `start`."""

    def __init__(self, store: Store, number: int, first: int, start: int, stop: int) -> None:
        self._store, self._first, self._start, self._stop = store, first, start, stop
        self._rows, self._index = store.incoming(f"own-{number}"), store.incoming(f"own-i{number}")
        for partial in (self._rows, self._index):
            partial.write_bytes(b"")

    def add(self, records: Array, is_sample: Array, place: int) -> None:
        """Append those of some `records` that belong here. The first is the row `place`."""
        own = records[max(0, self._first - place) : max(0, self._stop - place)]
        if len(own):
            samples = place + np.flatnonzero(is_sample)
            samples = samples[(self._start <= samples) & (samples < self._stop)] - self._first
            with self._rows.open("ab") as rows, self._index.open("ab") as index:
                rows.write(own.tobytes())
                index.write(samples.astype(_INDEX).tobytes())

    def finish(self, layout: dict[str, Any]) -> list[Entry]:
        """Store the file and return its entry, or return none if it has no sample."""
        samples = self._index.stat().st_size // _INDEX.itemsize
        entries = []
        if samples:
            with self._rows.open("ab") as rows, self._index.open("rb") as index:
                shutil.copyfileobj(index, rows)
            whole = FilePrefix.of(self._rows)
            entries.append(Entry("", whole.digest(), whole.size, {**layout, "samples": samples}))
            self._store.accept(self._rows, self._store.file(entries[0].digest))
        for partial in (self._rows, self._index):
            partial.unlink(missing_ok=True)
        return entries


class SeriesShard:
    """The samples of one such file, read from disk batch by batch and prepared on the way."""

    def __init__(self, entry: Entry, store: Store, preparation: Preparation) -> None:
        self._path, self._entry, self._preparation = store.file(entry.digest), entry, preparation
        self._record = row_dtype(entry.layout)

    def __len__(self) -> int:
        return int(self._entry.layout["samples"])

    def take(self, rows: Array | None) -> tuple[Array, Array]:
        """Return the inputs and targets of some samples, which `rows` numbers. None means all."""
        preparation, layout = self._preparation, self._entry.layout
        chosen = np.arange(len(self)) if rows is None else rows
        with self._path.open("rb", buffering=0) as file:
            if os.fstat(file.fileno()).st_size != self._entry.size:
                raise CacheError("a file of rows in its cache has been damaged")
            index_at = self._entry.size - len(self) * _INDEX.itemsize
            index, places = _read(file.fileno(), index_at, _INDEX, chosen, 1)
            records, places = _read(
                file.fileno(), 0, self._record, index[places].astype(np.int64), preparation.span
            )
        x, y = decoded(records, layout, preparation)
        x = Windows(x, places - preparation.horizon, preparation.window)[:]
        return x, x if preparation.reconstructs else preparation.targets(y[places])


def _read(
    file: int, start: int, kind: np.dtype[Any], ends: Array, span: int
) -> tuple[Array, Array]:
    """Read the `span` items up to each of `ends`. Return them, and where the `ends` are among them.

    The items have the type `kind`, and begin at the byte `start`. Close ones are read only once.
    """
    size, first, stop = kind.itemsize, int(ends.min()) - span + 1, int(ends.max()) + 1
    if stop - first <= 2 * span * len(ends):
        data, places = os.pread(file, (stop - first) * size, start + first * size), ends - first
    else:
        offsets = (start + (end - span + 1) * size for end in ends.tolist())
        data = b"".join(os.pread(file, span * size, offset) for offset in offsets)
        places = span * np.arange(1, len(ends) + 1) - 1
    return np.frombuffer(data, kind), places
