"""One file's rows, set aside on disk until it is known where they belong in their series."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.readers.times import seconds_of
from device_agents.shards.series.clock import Times


class Rows(NamedTuple):
    """Consecutive rows of one file, with their `lines` in it and both readings of their times.

    `times` has those as they are written, or has empty texts.
    """

    x: Array
    y: Array
    lines: Array
    seconds: Array
    times: Array


class Spool:
    """The rows of one `part` of a file, which it appends to the temporary file `scratch`.

    `summary` is of them all, so it must stay on this device. `interruptions` are the lines that
    were skipped. The texts of times take room, and are kept only with `keeps_times`.
    """

    def __init__(
        self,
        samples: Samples,
        part: str,
        scratch: IO[bytes],
        on_rows: Callable[[int], None],
        keeps_times: bool,
    ) -> None:
        self.path, self.is_test, self.times, self.rows = samples.path, part == "test", Times(), 0
        self._scratch, self._start, self._blocks = scratch, scratch.seek(0, 2), 0
        for block in samples.in_order(part):
            seconds = np.full((len(block.y), 2), np.nan)
            if block.times:
                seconds = seconds_of(block.times)
                self.times.add(seconds, block.times)
            times = (
                np.array(block.times)
                if keeps_times and block.times
                else np.zeros(len(block.y), str)
            )
            for array in (block.x, block.y, block.lines, seconds, times):
                np.save(scratch, array, allow_pickle=False)
            self._blocks, self.rows = self._blocks + 1, self.rows + len(block.y)
            on_rows(self.rows)
        table = samples.table
        self.summary, self.values = samples.summary, table.values if table else {}
        self.interruptions = np.array(table.skipped_lines if table else [], np.int64)
        self.has_times = bool(table and table.has_times)

    def __iter__(self) -> Iterator[Rows]:
        self._scratch.seek(self._start)
        for _ in range(self._blocks):
            yield Rows(*(np.load(self._scratch) for _ in Rows._fields))
