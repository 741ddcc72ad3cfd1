"""Has the fleet agree on how to read its data, from the devices' summaries and the test set."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.preparation import Preparation, Values
from device_agents.shards.preparing.samples import (
    Samples,
    is_readable,
    needs_moments,
    with_defaults,
)
from device_agents.shards.preparing.summary import Summary, order_of
from device_agents.shards.readers import Reading, some
from device_agents.shards.readers.excerpt import Excerpt
from hgc_fl.data import Dataset, load_dataset
from hgc_fl.data.remarks import remarks
from hgc_fl.data.sources import joined, one_label, reading_errors
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training
from hgc_fl.server.device_data import DeviceData, Report

TOKENS = "x is uint8 and the model has an Embedding, so it is left unscaled"

_TEST_SET = "the server's dataset"
_TRIED_SAMPLES = 5


class _TestSet(NamedTuple):
    summary: Summary
    x: Array
    y: Array
    values: Values | None = None
    notes: Sequence[str] = ()


def reading_of(training: Training) -> Reading:
    return Reading.among(dict(training))


def agree(data: DeviceData, saved: str | None, takes_tokens: Callable[[Dataset], bool]) -> Dataset:
    """Return the preparation, with any test samples and a few training samples of zeros.

    A resumed run keeps its `saved` preparation, which is the one that its model has learnt.
    """
    training, notes = data.fleet.training, data.notes()
    if training.non_iid != 1:
        raise InputError("non-iid cuts the server's dataset; leave it out where devices have data")
    summaries = [Summary.from_json(r["summary"]) for r in data.reports.values() if r["summary"]]
    if not summaries:
        raise InputError(f"no device has a row to train on ({notes[-1]}); check `data`")
    with reading_errors(training.dataset):
        own = reduce(operator.add, summaries)
        reading = with_defaults(reading_of(training), own.columns is not None)
        test = _test_set(training) if "dataset" in training.model_fields_set else None
        both = own + test.summary.for_testing() if test else own
        preparation = Preparation.from_text(saved) if saved else _preparation(both, reading)
        guessed = not saved and preparation.pixels and reading.pixels is None
        if guessed and takes_tokens(_dataset(both, preparation, None)):
            preparation = _preparation(both, replace(reading, pixels=False))
            notes.append(TOKENS)
        if both.label and preparation.classes == 1 and not reading.label_type:
            raise one_label("the devices' data", both.label)
        for summary in (*summaries, both):
            preparation.require_fit(summary)
        data.check = partial(_require_fit, own, preparation)
        dataset = _dataset(both, preparation, test)
    notes += remarks(replace(both, rows=own.rows), preparation, reading)
    notes += _differences([*summaries, test.summary] if test else summaries, preparation)
    notes += (
        test.notes if test else ["there is no test set, and so no accuracy; name one as dataset"]
    )
    return dataset.noting(*notes)


def _test_set(training: Training) -> _TestSet:
    """All of a table is for testing, and the test part of what has one."""
    path, reading = Path(training.dataset), reading_of(training)
    if is_readable(path):
        if not path.exists():
            raise InputError(f"{path}: no such file; correct dataset")
        samples = Samples(Excerpt.of(path), reading, living=True)
        x, y = joined(samples.blocks(test=True))
        notes = [f"{path.name}: {note}" for note in samples.notes()]
        values = samples.table.values if samples.table else None
        return _TestSet(replace(samples.summary, origin=_TEST_SET), x, y, values, notes)
    found = load_dataset(training.dataset, training.data_dir, replace(reading, standardize=False))
    x, y, names = found.test_x, found.test_y, found.class_names
    kind = "uint8" if x.dtype == np.uint8 else "floats"
    summary = Summary(_TEST_SET, len(y), x.shape[1:], kind, (), "integers", top=found.classes - 1)
    if names:
        return _TestSet(replace(summary, labels="text", names=names), x, np.array(names)[y])
    return _TestSet(summary, x, y)


def _preparation(summary: Summary, reading: Reading) -> Preparation:
    preparation = Preparation.of(summary, reading)
    if not needs_moments(reading):
        return preparation
    return preparation.with_moments(preparation.moments_from(summary), reading)


def _differences(summaries: list[Summary], preparation: Preparation) -> list[str]:
    """Say where some samples were made to fit the others."""
    notes, columns = [], preparation.columns or ()
    for summary in summaries:
        own, origin = summary.columns or (), summary.origin
        used = {
            own[p]: name for name, p in zip(columns, order_of(columns, own), strict=True) if p >= 0
        }
        if spelled := [f"{name!r} for {used[name]!r}" for name in used if name != used[name]]:
            notes.append(f"{origin}: took its column {some(spelled, 8)}")
        if unused := [name for name in own if name not in used]:
            notes.append(f"{origin}: left out the columns {some(unused, 8)}, as the others do")
        for name in summary.values.keys() & used.keys():
            known = (preparation.categories or {})[used[name]]
            if new := sorted(summary.values[name].keys() - set(known)):
                notes.append(f"{origin}: the model has no input for the {name!r} {some(new, 8)}")
    return notes


def _require_fit(first: Summary, preparation: Preparation, report: Report) -> None:
    if report["summary"]:
        summary = Summary.from_json(report["summary"])
        with reading_errors(summary.origin):
            preparation.require_fit(first + summary)
            preparation.require_fit(summary)


def _dataset(summary: Summary, preparation: Preparation, test: _TestSet | None) -> Dataset:
    dtype = {"uint8": np.uint8, "integers": np.int64, "floats": np.float32}[summary.samples]
    shape = (len(preparation.columns),) if preparation.columns else summary.shape
    x = np.zeros_like(preparation.inputs(np.zeros((_TRIED_SAMPLES, *shape), dtype)))
    y = np.zeros((len(x), *summary.label_shape), np.int64 if preparation.classes else np.float32)
    test_x, test_y = x[:0], y[:0]
    if test:
        test_x = preparation.inputs(test.x, test.summary.columns, test.values)
        test_y = preparation.targets(test.y)
    return Dataset(
        x, y, test_x, test_y, preparation.classes, preparation, summary.label, summary.ignores
    )
