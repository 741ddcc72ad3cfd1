"""Loads a file at the server whose rows have an order: for windows, or to test on its last rows."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.preparation import Preparation, Values
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.series.table import Series
from device_agents.shards.series.windows import Windows
from device_agents.tasks.base import InMemory
from hgc_fl.data.dataset import Dataset, chosen_preparation, in_blocks, joined
from hgc_fl.data.remarks import remarks
from hgc_fl.errors import InputError

_USUAL_TEST_FRACTION = 0.2


class RawPart(NamedTuple):
    """The rows `x` of a part of a series. Its samples have the labels `y`, in the rows `places`."""

    summary: Summary
    x: Array
    y: Array
    places: Array
    values: Values

    def prepared(self, preparation: Preparation) -> InMemory:
        """Return the samples as a task gets them. Windows are views of the prepared rows."""
        blocks = (
            preparation.inputs(b, self.summary.columns, self.values) for b in in_blocks(self.x)
        )
        rows, ends = np.concatenate(list(blocks)), self.places - preparation.horizon
        x = Windows(rows, ends, preparation.window) if preparation.window else rows[ends]
        return InMemory(x, None if preparation.reconstructs else preparation.targets(self.y))


class RawSeries(NamedTuple):
    """A file as it is read. A part without a sample is None. The rest is as in `Series`."""

    training: RawPart | None
    test: RawPart | None
    last_value: Mapping[str, float]
    step_s: float
    notes: list[str]


def read_series(samples: Samples, test_fraction: float) -> RawSeries:
    """Read a file, and split it. An archive's own test part wins over `test_fraction`."""
    with Series(samples.reading) as series:
        series.add(samples)
        fraction = samples.reading.test_fraction if series.has_own_test_part else test_fraction
        split = series.training_rows(fraction)
        x, y, is_sample = joined((b.x, b.y, b.is_sample) for b in series.blocks(fraction))

    def part(summary: Summary | None, rows: slice) -> RawPart | None:
        if not summary:
            return None
        places = np.flatnonzero(is_sample[rows])
        return RawPart(summary, x[rows], y[rows][places], places, series.values)

    parts = part(series.training, slice(split)), part(series.test, slice(split, None))
    notes = [*map(str, samples.notes()), *series.notes]
    return RawSeries(*parts, series.last_value, series.step_s, notes)


def load_series(path: Path, reading: ReadOptions) -> Dataset:
    """Load a table or an `.npz` as a series. By default its last fifth is for testing."""
    samples = Samples(FilePrefix.of(path), reading)
    raw = read_series(samples, reading.test_fraction or _USUAL_TEST_FRACTION)
    if not (raw.training and raw.test):
        part = "test" if raw.training else "training"
        raise InputError(f"{path}: its {part} part has no sample; {no_sample_advice(reading)}")
    summary = raw.training.summary
    summary.require_repeated_values(samples.reading)
    preparation = chosen_preparation(summary, samples.reading, path)
    data = Dataset.of(
        raw.training.prepared(preparation), raw.test.prepared(preparation), preparation, summary
    )
    data = replace(data, last_value=raw.last_value, step_s=raw.step_s)
    tested = f"its last {len(data.test):,} samples are for testing"
    return data.noting(*remarks(summary, preparation, samples.reading), tested, *raw.notes)


def no_sample_advice(reading: ReadOptions) -> str:
    """Say what to do about rows that make no sample."""
    if not reading.window:
        return "add rows, or change `test-fraction`"
    return (
        f"one needs {reading.span:,} consecutive rows without a break or a gap, so add rows, "
        "lower `window` or `horizon`, or change `test-fraction`"
    )
