"""A device's samples as files of fixed-size rows: cutting them into shards, and reading batches.

Row i of a source file goes to shard i mod n. The rows stay raw, so a shard's files change only when
its own source does, whatever the rest of the fleet adds to the classes or the standardization.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Callable

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards import CacheError
from device_agents.shards.listing import Entry, Listing
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.store import Store


def cut(
    samples: Samples, count: int, store: Store, on_progress: Callable[[int], None]
) -> list[Entry]:
    """Write the samples to `count` files in the store, one for each shard; return their entries.

    `on_progress` is called with the number of rows so far. Text labels are stored as numbers, and
    each entry's layout has their words.
    """
    partials = [store.incoming(f"own-{shard}") for shard in range(count)]
    contents, rows = [hashlib.sha256() for _ in partials], 0
    words: dict[Any, int] = {}
    layout: dict[str, Any] = {}
    for partial in partials:
        partial.unlink(missing_ok=True)
        partial.touch()
    for x, y in samples.blocks():
        if y.dtype.kind in "US":
            distinct, places = np.unique(y.astype(str), return_inverse=True)
            numbers = [words.setdefault(word, len(words)) for word in distinct.tolist()]
            y = np.array(numbers, np.int32)[places].reshape(y.shape)
        layout = layout or {"x": [x.dtype.str, x.shape[1:]], "y": [y.dtype.str, y.shape[1:]]}
        records = np.empty(len(y), _row_dtype(layout))
        records["x"], records["y"] = x, y
        for shard, (partial, content) in enumerate(zip(partials, contents)):
            data = records[(shard - rows) % count :: count].tobytes()
            content.update(data)
            with partial.open("ab") as file:
                file.write(data)
        rows += len(y)
        on_progress(rows)
    layout.update(words=list(words), columns=samples.summary.columns)
    if samples.table and samples.table.values:
        layout["values"] = samples.table.values
    entries = [
        Entry("", c.hexdigest(), p.stat().st_size, layout) for p, c in zip(partials, contents)
    ]
    for partial, entry in zip(partials, entries):
        store.accept(partial, store.file(entry.digest))
    return entries


def rows_in(entry: Entry) -> int:
    """Return the number of rows in a file, or 0 for a Flower app's file, which has no layout."""
    return entry.size // _row_dtype(entry.layout).itemsize if entry.layout else 0


def _row_dtype(layout: Mapping[str, Any]) -> np.dtype[Any]:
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
        layout, record = entry.layout, _row_dtype(entry.layout)
        with path.open("rb", buffering=0) as file:
            if os.fstat(file.fileno()).st_size != entry.size:
                raise CacheError("a file of rows in its cache has been damaged")
            if rows is None:
                data = file.read()
            else:
                size, descriptor = record.itemsize, file.fileno()
                data = b"".join(os.pread(descriptor, size, row * size) for row in rows.tolist())
        records = np.frombuffer(data, record)
        y = np.array(layout["words"])[records["y"]] if layout["words"] else records["y"]
        columns = layout["columns"] and tuple(layout["columns"])
        x = self._preparation.inputs(records["x"], columns, layout.get("values"))
        return x, self._preparation.targets(y)
