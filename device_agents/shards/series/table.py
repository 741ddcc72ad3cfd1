"""The files of one device, or the server's one, as a single series of rows with a test part."""

from __future__ import annotations

import operator
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.samples import Samples, needs_moments, with_defaults
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, ReadOptions, some
from device_agents.shards.readers.names import column_positions
from device_agents.shards.series.clock import Clock
from device_agents.shards.series.spool import Rows, Spool
from device_agents.shards.series.windows import Marker
from device_agents.wording import plural

_ROTATION = re.compile(r"\.(\d{1,3})(\.gz)?$")
_MAX_SHARE_OF_STEPS_BACK = 0.01
"""A few steps back are a clock that was set, as at the end of summer time. More are disorder."""


class Block(NamedTuple):
    """Consecutive rows of one part of the series, with their `lines` in their file.

    `is_sample` marks the rows whose label has a whole window. `times` is as in `Rows`.
    """

    x: Array
    y: Array
    lines: Array
    is_sample: Array
    is_test: bool
    times: Array


@dataclass
class _Columns:
    """What a `Summary` needs to know of a table, for all files together."""

    columns: Sequence[str]
    label: str | None
    values: dict[str, list[str]]
    left_out: dict[str, str]
    units: Mapping[str, str]


class Series:
    """Takes files with `add`, and then yields their rows in order with `blocks`.

    It is a context manager, whose temporary file lies in the folder `scratch`. The attributes are
    set once `blocks` has ended.

    Attributes
    ----------
    training, test
        The summary of each part, or None if it has no sample. Only the first may leave a device.
    values
        The values of each categorical column. A row holds its value's index there.
    last_value
        For a forecast, the sums of the errors that repeating the last label makes on the test part.
    notes
        What the user should know. They quote no data.
    """

    def __init__(
        self, reading: ReadOptions, scratch: Path | None = None, keeps_times: bool = False
    ) -> None:
        self._keeps_times = keeps_times
        self._reading, self._scratch = reading, TemporaryFile(dir=scratch)  # noqa: SIM115
        self._spools: list[Spool] = []
        self.training: Summary | None = None
        self.test: Summary | None = None
        self.values: dict[str, list[str]] = {}
        self.last_value: Counter[str] = Counter()
        self.notes: list[str] = []
        self.step_s = 0.0

    def __enter__(self) -> Series:
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.close()

    def add(self, samples: Samples, on_rows: Callable[[int], None] = lambda _: None) -> None:
        """Read a file. `on_rows` is called with the number of its rows so far."""
        self._spools += [
            Spool(samples, part, self._scratch, on_rows, self._keeps_times)
            for part in samples.parts
        ]

    @property
    def has_own_test_part(self) -> bool:
        return any(spool.is_test for spool in self._spools)

    def training_rows(self, test_fraction: float) -> int:
        """Return how many rows come before the test part. An archive's own is the only one."""
        rows = sum(spool.rows for spool in self._spools if not spool.is_test)
        return rows if self.has_own_test_part else rows - round(test_fraction * rows)

    def blocks(self, test_fraction: float) -> Iterator[Block]:
        """Yield all rows, the test part last, and summarise them. Disorder raises `DataError`."""
        merged = reduce(operator.add, (spool.summary for spool in self._spools))
        reading = self._reading = with_defaults(self._reading, merged.columns is not None)
        if reading.window and len(merged.shape) != 1:
            raise DataError(
                f"{merged.origin}: `window` needs rows of numbers, and these samples have the "
                f"shape {merged.shape}; leave `window` out if they are windows already"
            )
        self.training = self.test = None
        self.values = {column: [] for column in merged.values}
        self.last_value, self.notes = Counter(), []
        marker, split, done = Marker(reading), self.training_rows(test_fraction), 0
        codes: dict[str, int] = {}
        for spool, rows, starts in self._stretches(marker):
            x, is_usable = marker.filled(self._in_common_columns(rows.x, spool, merged))
            y = _as_text(rows.y) if merged.labels == "text" else rows.y
            y = y.reshape(len(y), *merged.label_shape)
            cut = min(max(split - done, 0), len(y))
            starts[cut : cut + 1] |= done <= split
            is_sample = marker.samples(is_usable, labels.are_present(y, reading), starts)
            if reading.horizon and y.ndim == 1:
                self._add_last_value(marker, _as_numbers(y, codes), is_sample, cut)
            for own, is_test in ((slice(cut), False), (slice(cut, len(y)), True)):
                block = Block(
                    x[own], y[own], rows.lines[own], is_sample[own], is_test, rows.times[own]
                )
                if len(block.y):
                    self._summarise(block, is_usable[own], merged)
                    yield block
            done += len(y)
        self.training, self.test = (s if s and s.rows else None for s in (self.training, self.test))
        if self.has_own_test_part and test_fraction:
            self.notes.append("its archive has a test part, so `test-fraction` is not applied")

    def _stretches(self, marker: Marker) -> Iterator[tuple[Spool, Rows, Array]]:
        """Yield each file's blocks in order, with marks on the rows that follow a break."""
        clock = Clock([spool.times for spool in self._spools])
        self.step_s = clock.step_s

        def place(spool: Spool) -> tuple[object, ...]:
            start = clock.start_of(spool.times) if clock.has_dates else 0
            return spool.is_test, start, _name_order(spool.path)

        before, breaks, overlaps = None, 0, []
        for spool in sorted(self._spools, key=place):
            follows = before is not None and clock.follows(before.times, spool.times)
            if before is not None and clock.overlap(before.times, spool.times):
                overlaps.append(f"{before.path.name} and {spool.path.name}")
            if not (follows or clock.has_dates):
                marker.forget_readings()
            previous, backward = None, []
            for rows in spool:
                above = previous or Rows(*(array[:1] for array in rows))
                steps = clock.steps(rows.seconds, above.seconds[-1:])
                starts = clock.are_breaks(steps)
                if not clock.step_s:  # Without times, a skipped line is the only sign of a break.
                    lines = np.concatenate([above.lines[-1:], rows.lines])
                    starts |= np.diff(np.searchsorted(spool.interruptions, lines)) > 0
                starts[0] |= previous is None and not follows
                backward += rows.lines[np.nan_to_num(steps) < 0].tolist()
                is_start = previous is None and (before is None or before.is_test != spool.is_test)
                previous, breaks = rows, breaks + int(starts.sum()) - is_start
                yield spool, rows, starts
            if self._reading.window:
                self._check_times(spool, backward)
            before = spool
        if self._reading.window and breaks > 0:
            self.notes.append(f"its rows have {plural(breaks, 'break')}, which no window spans")
        if overlaps:
            self.notes.append(
                f"{overlaps[0]} overlap in time, so a test part may have rows that were trained "
                "on; if one file repeats the other, move it away"
            )

    def _check_times(self, spool: Spool, backward: Sequence[int]) -> None:
        """Refuse a file whose times often go back, and note one in which they seldom do.

        `backward` are the lines that are earlier than the one before them.
        """
        listed = some(list(map(str, backward)), 4)
        if len(backward) > max(2, _MAX_SHARE_OF_STEPS_BACK * spool.rows):
            order = "newest first" if len(backward) > spool.rows / 1.5 else "out of order"
            raise DataError(
                f"{spool.path}: its rows are {order}: the time goes back in rows {listed}; sort "
                "them by time, oldest first, with one sensor's rows in each file"
            )
        if backward:
            self.notes.append(
                f"{spool.path.name} is out of order, since its time goes back in row {listed}; "
                "no window spans that"
            )
        if spool.has_times and spool.times.unread.min() > spool.rows / 2:
            self.notes.append(
                f"the times of {spool.path.name} cannot be read, so no break in them is seen; "
                "write them as in 2025-03-30T14:00:00"
            )

    def _in_common_columns(self, x: Array, spool: Spool, merged: Summary) -> Array:
        """Return a file's rows with the columns of all files, and their codes of categories."""
        own, columns = spool.summary.columns, merged.columns
        if own is None or columns is None:
            return x
        places = column_positions(columns, own)
        x = np.column_stack([x, np.full(len(x), np.nan)])[:, list(places)]
        for c, (column, place) in enumerate(zip(columns, places)):
            if place >= 0 and (words := spool.values.get(own[place])):
                known = self.values[column]
                known += [word for word in words if word not in known]
                codes = np.array([*map(known.index, words), np.nan])
                x[:, c] = codes[np.nan_to_num(x[:, c], nan=-1).astype(np.int64)]
        return x

    def _add_last_value(self, marker: Marker, y: Array, is_sample: Array, cut: int) -> None:
        """Add the errors of repeating the last label, on a block's samples from the row `cut`."""
        errors = (marker.last_labels(y) - y)[cut:][is_sample[cut:]]
        errors = errors[~np.isnan(errors)]
        sums = {
            "squared": errors @ errors,
            "absolute": abs(errors).sum(),
            "right": (errors == 0).sum(),
        }
        self.last_value.update({"values": len(errors), **{k: float(v) for k, v in sums.items()}})

    def _summarise(self, block: Block, is_usable: Array, merged: Summary) -> None:
        """Add a block to the summary of its part. Each row counts once, in however many windows."""
        reading, y = self._reading, block.y[block.is_sample]
        x = block.x[is_usable if reading.window else block.is_sample]
        table = None
        if merged.columns:
            table = _Columns(merged.columns, merged.label, self.values, merged.left_out, {})
        found = replace(Summary.of(merged.origin, x, y, reading, table), units=merged.units)
        if needs_moments(reading):
            found = replace(found, moments=Moments.of(x))
        if reading.missing == "refuse":
            found = replace(found, lacking=merged.lacking)
        before = self.test if block.is_test else self.training
        both = (before + found if before else found).without_regression_targets(reading)
        self.training, self.test = (self.training, both) if block.is_test else (both, self.test)


def _name_order(path: Path) -> tuple[list[object], int]:
    """Return a key by which log-9.csv comes before log-10.csv, and log.csv.1 before log.csv."""
    rotation = _ROTATION.search(path.name)
    parts = re.split(r"(\d+)", _ROTATION.sub("", str(path)))
    numbered: list[object] = [int(part) if n % 2 else part for n, part in enumerate(parts)]
    return numbered, -int(rotation[1]) if rotation else 0


def _as_text(y: Array) -> Array:
    """Return labels as text, with "" for a gap."""
    if y.dtype.kind in "US":
        return y.astype(str)
    return np.array([labels.label_text(v) if v == v else "" for v in y.ravel().tolist()])


def _as_numbers(y: Array, codes: dict[str, int]) -> Array:
    """Return labels as floats that are equal where they are. `codes` numbers those of text."""
    if y.dtype.kind != "U":
        return y.astype(np.float64)
    return np.array([codes.setdefault(word, len(codes)) if word else np.nan for word in y.tolist()])
