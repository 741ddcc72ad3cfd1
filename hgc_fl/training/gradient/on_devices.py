"""Chooses one preprocessing for the data on all devices, from their summaries and the test set."""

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
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions, some
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.names import column_positions
from device_agents.wording import for_count
from hgc_fl.data import Dataset, load_dataset
from hgc_fl.data.remarks import remarks
from hgc_fl.data.sources import constant_label_error, joined, reading_errors
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training
from hgc_fl.server.device_data import DeviceData, Report

TOKENS_NOTE = (
    "x is uint8 and the model has an Embedding, so x is taken for tokens and left unscaled"
)

_TEST_SET_ORIGIN = "the server's dataset"
_DRY_RUN_SAMPLES = 5


class _TestSet(NamedTuple):
    """The server's raw test samples and labels. `values` has those of each categorical column."""

    summary: Summary
    x: Array
    y: Array
    values: Values | None = None
    notes: Sequence[str] = ()


def read_options_of(training: Training) -> ReadOptions:
    """Return the options in `[training]` that say how data is read."""
    return ReadOptions.among(dict(training))


def agree_on_preparation(
    data: DeviceData, saved: str | None, takes_tokens: Callable[[Dataset], bool]
) -> Dataset:
    """Choose how all devices prepare their rows, and return a `Dataset` with that preparation.

    The dataset has the server's test samples, if any, and a few training samples of zeros for the
    dry run. `saved` is a checkpoint's preparation, which a resumed run keeps, since its model was
    trained with it. `takes_tokens` says whether the task reads bytes as tokens rather than pixels.

    This also sets `data.check`, which holds devices that report later to the same preparation.
    """
    training, notes = data.fleet.training, data.notes()
    if training.non_iid != 1:
        raise InputError(
            "`non-iid` splits the server's dataset, but this fleet's data is on the devices; "
            "remove `non-iid` from [training]"
        )
    summaries = [Summary.from_json(r["summary"]) for r in data.reports.values() if r["summary"]]
    if not summaries:
        raise InputError(f"no device has a row to train on ({notes[-1]}); check `data`")
    with reading_errors(training.dataset):
        own = reduce(operator.add, summaries)
        reading = with_defaults(read_options_of(training), own.columns is not None)
        test = _load_test_set(training) if "dataset" in training.model_fields_set else None
        both = own + test.summary.for_testing() if test else own
        preparation = Preparation.from_text(saved) if saved else _choose_preparation(both, reading)
        guessed = not saved and preparation.pixels and reading.pixels is None
        if guessed and takes_tokens(_placeholder_dataset(both, preparation, None)):
            preparation = _choose_preparation(both, replace(reading, pixels=False))
            notes.append(TOKENS_NOTE)
        if both.label and preparation.classes == 1 and not reading.label_type:
            raise constant_label_error("the devices' data", both.label)
        for summary in (*summaries, both):
            preparation.require_fit(summary)
        data.check = partial(_check_late_report, own, preparation)
        dataset = _placeholder_dataset(both, preparation, test)
    notes += remarks(replace(both, rows=own.rows), preparation, reading)
    notes += _notes_on_differences([*summaries, test.summary] if test else summaries, preparation)
    notes += (
        test.notes
        if test
        else ["there is no test set, and so no accuracy; set `dataset` to a file of test samples"]
    )
    return dataset.noting(*notes)


def _load_test_set(training: Training) -> _TestSet:
    """Read the server's `dataset` as the test set: its test part if it has one, or else all."""
    path, reading = Path(training.dataset), read_options_of(training)
    if is_readable(path):
        if not path.exists():
            raise InputError(f"{path}: no such file; correct `dataset` in [training]")
        samples = Samples(FilePrefix.of(path), reading, is_live_log=True)
        x, y = joined(samples.blocks(test=True))
        notes = [f"{path.name}: {note}" for note in samples.notes()]
        values = samples.table.values if samples.table else None
        return _TestSet(replace(samples.summary, origin=_TEST_SET_ORIGIN), x, y, values, notes)
    found = load_dataset(training.dataset, training.data_dir, replace(reading, standardize=False))
    x, y, names = found.test_x, found.test_y, found.class_names
    kind = "uint8" if x.dtype == np.uint8 else "floats"
    summary = Summary(
        _TEST_SET_ORIGIN, len(y), x.shape[1:], kind, (), "integers", top=found.classes - 1
    )
    if names:
        return _TestSet(replace(summary, labels="text", names=names), x, np.array(names)[y])
    return _TestSet(summary, x, y)


def _choose_preparation(summary: Summary, reading: ReadOptions) -> Preparation:
    """Return the preparation for the summarised data, with any standardization and filling."""
    preparation = Preparation.of(summary, reading)
    if not needs_moments(reading):
        return preparation
    return preparation.with_moments(preparation.moments_from(summary), reading)


def _notes_on_differences(summaries: list[Summary], preparation: Preparation) -> list[str]:
    """Return a note for each column or category that was renamed or dropped to fit the rest."""
    notes, columns = [], preparation.columns or ()
    for summary in summaries:
        own, origin = summary.columns or (), summary.origin
        used = {
            own[p]: name
            for name, p in zip(columns, column_positions(columns, own), strict=True)
            if p >= 0
        }
        if spelled := [f"{name!r} for {used[name]!r}" for name in used if name != used[name]]:
            notes.append(
                f"{origin}: took its {for_count(len(spelled), 'column', 'columns')} "
                f"{some(spelled, 8)}"
            )
        if unused := [name for name in own if name not in used]:
            notes.append(
                f"{origin}: left out the {for_count(len(unused), 'column', 'columns')} "
                f"{some(unused, 8)}, which the other data does not use"
            )
        for name in summary.values.keys() & used.keys():
            known = (preparation.categories or {})[used[name]]
            if new := sorted(summary.values[name].keys() - set(known)):
                notes.append(
                    f"{origin}: the model has no input for {some(new, 8)} in the column {name!r}, "
                    "since the training data had no such value when the run began"
                )
    return notes


def _check_late_report(first: Summary, preparation: Preparation, report: Report) -> None:
    """Raise `InputError` unless a late device's data fits the preparation.

    `first` summarises the data that the run began with.
    """
    if report["summary"]:
        summary = Summary.from_json(report["summary"])
        with reading_errors(summary.origin):
            preparation.require_fit(first + summary)
            preparation.require_fit(summary)


def _placeholder_dataset(
    summary: Summary, preparation: Preparation, test: _TestSet | None
) -> Dataset:
    """Return the prepared test set, with zeros in place of the devices' training samples."""
    dtype = {"uint8": np.uint8, "integers": np.int64, "floats": np.float32}[summary.samples]
    shape = (len(preparation.columns),) if preparation.columns else summary.shape
    x = np.zeros_like(preparation.inputs(np.zeros((_DRY_RUN_SAMPLES, *shape), dtype)))
    y = np.zeros((len(x), *summary.label_shape), np.int64 if preparation.classes else np.float32)
    test_x, test_y = x[:0], y[:0]
    if test:
        test_x = preparation.inputs(test.x, test.summary.columns, test.values)
        test_y = preparation.targets(test.y)
    return Dataset(
        x, y, test_x, test_y, preparation.classes, preparation, summary.label, summary.ignores
    )
