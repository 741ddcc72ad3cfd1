"""Finds the rows that make samples, and takes their windows out of rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import ReadOptions


class Marker:
    """Fills gaps, and marks the rows that have a sample. It is given a series block by block."""

    def __init__(self, reading: ReadOptions) -> None:
        self._missing, self._span = reading.missing, reading.span
        self._rows, self._start, self._gap = 0, 0, -1
        """How many rows have come, and where the last stretch began and the last gap was."""
        self._gaps_ahead = np.full(reading.horizon, -1)
        self._labels_ahead = np.full(reading.horizon, np.nan)
        """What is known at the last `horizon` rows, for the samples whose windows end there."""
        self.forget_readings()

    def forget_readings(self) -> None:
        """Let no later gap be filled from the rows so far."""
        self._last_x: Array | None = None
        self._last_label: Array | None = None

    def filled(self, x: Array) -> tuple[Array, Array]:
        """Return the next rows, filled if missing = "previous", and which of them are usable."""
        if x.dtype.kind != "f":
            return x, np.ones(len(x), bool)
        if self._missing == "previous":
            x = _filled_forward(x, self._last_x)
            self._last_x = x[-1].copy()
        has_gap = np.isnan(x).reshape(len(x), -1).any(axis=1)
        return x, np.asarray(~has_gap | (self._missing == "mean"))

    def samples(self, is_usable: Array, has_label: Array, starts: Array) -> Array:
        """Return which of the next rows have a sample. `starts` marks those that follow a break."""
        places = self._rows + np.arange(len(starts))
        start = np.maximum.accumulate(np.where(starts, places, self._start))
        gap = np.maximum.accumulate(np.where(is_usable, self._gap, places))
        self._rows, self._start, self._gap = places[-1] + 1, start[-1], gap[-1]
        gap, self._gaps_ahead = np.split(np.concatenate([self._gaps_ahead, gap]), [len(gap)])
        first = places - self._span + 1
        return np.asarray(has_label & (start <= first) & (gap < first))

    def last_labels(self, labels: Array) -> Array:
        """Return for each of the next rows the last label that is known where its window ends."""
        known = _filled_forward(labels, self._last_label)
        self._last_label = known[-1]
        both = np.concatenate([self._labels_ahead, known])
        last, self._labels_ahead = np.split(both, [len(known)])
        return np.asarray(last)


class Windows:
    """The samples whose last rows are `ends`, as a lazy array of samples x features x `window`.

    Without a `window` a sample is one row. Indexing it gives an ordinary array.
    """

    def __init__(self, rows: Array, ends: Array, window: int | None) -> None:
        self.rows, self.ends, self.window, self.dtype = rows, ends, window, rows.dtype
        self.shape = (len(ends), *rows.shape[1:], *([window] if window else []))
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, chosen: slice | Array) -> Array:
        ends = self.ends[chosen]
        if not self.window:
            return np.asarray(self.rows[ends])
        taken = self.rows[ends[:, None] + np.arange(1 - self.window, 1)]
        return np.ascontiguousarray(taken.transpose(0, 2, 1))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def part(self, chosen: Array) -> Windows:
        """Return some of the samples, in rising order, with only the rows that they span."""
        ends = self.ends[chosen]
        first = int(ends[0]) - (self.window or 1) + 1
        return Windows(self.rows[first : ends[-1] + 1], ends - first, self.window)


def _filled_forward(values: Array, before: Array | None) -> Array:
    """Return `values` with each NaN replaced by the last number above it, or in `before`."""
    if not np.isnan(values).any():
        return values
    top = np.full_like(values[:1], np.nan) if before is None else np.asarray(before)[None]
    both = np.concatenate([top, values])
    places = np.arange(len(both)).reshape(-1, *[1] * (both.ndim - 1))
    latest = np.maximum.accumulate(np.where(np.isnan(both), 0, places), axis=0)
    return np.asarray(np.take_along_axis(both, latest, axis=0)[1:])
