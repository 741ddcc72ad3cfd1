"""A device's samples as files of fixed-size rows: cutting them into shards, and reading batches.

Row i of a source file goes to shard i mod n. The rows stay raw, so a shard's files change only when
its own source does, whatever the rest of the fleet adds to the classes or the standardization.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Callable

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards import CacheError
from device_agents.shards.listing import Entry, Listing
from device_agents.shards.preparing.preparation import Preparation, Values
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.store import Store


class RowEncoder:
    """Turns samples and labels into records of a fixed size. Text labels become numbers."""

    def __init__(self) -> None:
        self._words: dict[Any, int] = {}
        self._types: dict[str, Any] = {}

    def records(self, x: Array, y: Array) -> Array:
        """Return the records of some rows, in the types of the first that were given."""
        if y.dtype.kind in "US":
            distinct, places = np.unique(y.astype(str), return_inverse=True)
            numbers = [self._words.setdefault(word, len(self._words)) for word in distinct.tolist()]
            y = np.array(numbers, np.int32)[places].reshape(y.shape)
        self._types = self._types or {
            "x": [x.dtype.str, x.shape[1:]],
            "y": [y.dtype.str, y.shape[1:]],
        }
        records = np.empty(len(y), row_dtype(self._types))
        records["x"], records["y"] = x, y
        return records

    def layout(self, columns: Sequence[str] | None, values: Values) -> dict[str, Any]:
        """Return what `decoded` needs to read the records, of a table with these `columns`."""
        layout = {**self._types, "words": list(self._words), "columns": columns}
        return {**layout, "values": values} if values else layout


def decoded(
    records: Array, layout: Mapping[str, Any], preparation: Preparation
) -> tuple[Array, Array]:
    """Return the prepared inputs and the raw labels in some records."""
    y = np.array(layout["words"])[records["y"]] if layout["words"] else records["y"]
    columns = layout["columns"] and tuple(layout["columns"])
    return preparation.inputs(records["x"], columns, layout.get("values")), y


def cut(
    samples: Samples, count: int, store: Store, on_progress: Callable[[int], None]
) -> list[Entry]:
    """Write the samples to `count` files in the store, one for each shard; return their entries.

    `on_progress` is called with the number of rows so far.
    """
    partials = [store.incoming(f"own-{shard}") for shard in range(count)]
    contents, rows = [hashlib.sha256() for _ in partials], 0
    encoder = RowEncoder()
    for partial in partials:
        partial.unlink(missing_ok=True)
        partial.touch()
    for x, y in samples.blocks():
        records = encoder.records(x, y)
        for shard, (partial, content) in enumerate(zip(partials, contents)):
            data = records[(shard - rows) % count :: count].tobytes()
            content.update(data)
            with partial.open("ab") as file:
                file.write(data)
        rows += len(y)
        on_progress(rows)
    layout = encoder.layout(samples.summary.columns, samples.table.values if samples.table else {})
    entries = [
        Entry("", c.hexdigest(), p.stat().st_size, layout) for p, c in zip(partials, contents)
    ]
    for partial, entry in zip(partials, entries):
        store.accept(partial, store.file(entry.digest))
    return entries


def rows_in(entry: Entry) -> int:
    """Return the number of training samples in a file. A Flower app's has no layout, and none."""
    if not entry.layout or entry.layout.get("is_test"):
        return 0
    return int(entry.layout.get("samples") or entry.size // row_dtype(entry.layout).itemsize)


def row_dtype(layout: Mapping[str, Any]) -> np.dtype[Any]:
    """Return the structured type of one stored row, with the fields "x" and "y"."""
    return np.dtype([(name, layout[name][0], tuple(layout[name][1])) for name in "xy"])


class Shard:
    """One shard of a device's data, read from disk batch by batch and prepared on the way.

    It takes no memory between rounds.
    """

    def __init__(self, listing: Listing, store: Store, preparation: Preparation) -> None:
        self._files = [(store.file(entry.digest), entry) for entry in listing.entries]
        self._starts = np.cumsum([0, *map(rows_in, listing.entries)])
        self._preparation = preparation

    def __len__(self) -> int:
        return int(self._starts[-1])

    def take(self, rows: Array | None) -> tuple[Array, Array]:
        """Return the inputs and targets of some `rows`, grouped by file. None means all."""
        if rows is None:
            parts = [self._read(path, entry, None) for path, entry in self._files if entry.size]
        else:
            files = np.searchsorted(self._starts, rows, "right") - 1
            own = ((self._files[f], rows[files == f] - self._starts[f]) for f in np.unique(files))
            parts = [self._read(path, entry, numbers) for (path, entry), numbers in own]
        return np.concatenate([x for x, _ in parts]), np.concatenate([y for _, y in parts])

    def _read(self, path: Path, entry: Entry, rows: Array | None) -> tuple[Array, Array]:
        """Return the prepared inputs and targets of some `rows` of one file. None means all."""
        layout, record = entry.layout, row_dtype(entry.layout)
        with path.open("rb", buffering=0) as file:
            if os.fstat(file.fileno()).st_size != entry.size:
                raise CacheError("a file of rows in its cache has been damaged")
            if rows is None:
                data = file.read()
            else:
                size, descriptor = record.itemsize, file.fileno()
                data = b"".join(os.pread(descriptor, size, row * size) for row in rows.tolist())
        x, y = decoded(np.frombuffer(data, record), layout, self._preparation)
        return x, self._preparation.targets(y)
