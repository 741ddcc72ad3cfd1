"""Chooses one preprocessing for the data on all devices, from their summaries and the test set."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from statistics import median
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from device_agents.protocol.names import list_devices
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.samples import (
    Samples,
    is_readable,
    with_defaults,
)
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions, some
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.names import column_positions
from device_agents.shards.series.clock import are_far_apart
from device_agents.shards.series.windows import Windows
from device_agents.tasks.base import InMemory
from device_agents.tasks.registry import ALSO_FOR_REGRESSION
from device_agents.wording import for_count
from hgc_fl.data import Dataset, load_dataset
from hgc_fl.data.dataset import chosen_preparation, joined
from hgc_fl.data.remarks import remarks
from hgc_fl.data.series import RawPart, no_sample_advice, read_series
from hgc_fl.data.sources import reading_errors
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training
from hgc_fl.server.device_data import DeviceData, Report

TOKENS_NOTE = (
    "x is uint8 and the model has an Embedding, so x is taken for tokens and left unscaled"
)

ON_DEVICES = "the devices' data"
_NO_TEST_SET = (
    "there is no test set, and so no score; set `test-fraction`, or set `dataset` to a file of "
    "test samples"
)
_TEST_SET_ORIGIN = "the server's dataset"
_DRY_RUN_SAMPLES = 5


class _TestSet(NamedTuple):
    """The server's raw test samples. `last_value` is as in `Series`."""

    part: RawPart
    notes: Sequence[str] = ()
    last_value: Mapping[str, float] = MappingProxyType({})


def read_options_of(training: Training) -> ReadOptions:
    """Return the options in `[training]` that say how data is read."""
    scaled = training.task in ALSO_FOR_REGRESSION
    return ReadOptions.among({**dict(training), "standardize_label": scaled})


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
    if key := training.skewed_by:
        raise InputError(
            f"`{key}` splits the server's dataset, but this fleet's data is on the devices; "
            f"remove `{key}` from [training]"
        )
    summaries = [Summary.from_json(r["summary"]) for r in data.reports.values() if r["summary"]]
    if not summaries:
        reading = read_options_of(training)
        advice = no_sample_advice(reading) if reading.is_series else "check `data`"
        raise InputError(f"no device has a row to train on ({notes[-1]}); {advice}")
    with reading_errors(training.dataset):
        own = reduce(operator.add, summaries)
        reading = with_defaults(read_options_of(training), own.columns is not None)
        test = _load_test_set(training) if "dataset" in training.model_fields_set else None
        both = own + test.part.summary.for_testing() if test else own
        choose = partial(chosen_preparation, both, source=ON_DEVICES)
        preparation = Preparation.from_text(saved) if saved else choose(reading)
        guessed = not saved and preparation.pixels and reading.pixels is None
        if guessed and takes_tokens(_placeholder_dataset(both, preparation, None)):
            preparation = choose(replace(reading, pixels=False))
            notes.append(TOKENS_NOTE)
        for summary in (*summaries, both):
            preparation.require_fit(summary)
        data.check = partial(_check_late_report, own, preparation)
        dataset = _placeholder_dataset(both, preparation, test)
    notes += remarks(replace(both, rows=own.rows), preparation, reading)
    notes += _notes_on_differences(
        [*summaries, test.part.summary] if test else summaries, preparation
    )
    if test:
        notes += test.notes
    elif not data.test_parts():
        notes.append(_NO_TEST_SET)
    if reading.test_fraction:
        untested = [home for home, report in data.reports.items() if not report.get("test")]
        notes += [f"{list_devices(untested)}: too few rows for a test sample"] if untested else []
    steps_s = {
        d: r["step_s"]
        for d, r in data.reports.items()
        if reading.window and r["summary"] and r["step_s"]
    }
    dataset = replace(dataset, step_s=median(steps_s.values() or [0.0]))
    return dataset.noting(*notes, *_notes_on_steps(steps_s))


def _load_test_set(training: Training) -> _TestSet:
    """Read the server's `dataset` as the test set: its test part if it has one, or else all."""
    path, reading = Path(training.dataset), read_options_of(training)
    if not is_readable(path):
        plain = replace(reading, standardize=False, test_fraction=0.0)
        return _test_part_of(load_dataset(training.dataset, training.data_dir, plain))
    if not path.exists():
        raise InputError(f"{path}: no such file; correct `dataset` in [training]")
    samples = Samples(FilePrefix.of(path), replace(reading, test_fraction=0.0), is_live_log=True)
    if samples.reading.is_series:
        raw = read_series(samples, test_fraction=1.0)
        if not raw.test:
            raise InputError(f"{path}: it has no sample; {no_sample_advice(reading)}")
        part, notes, last_value = raw.test, raw.notes, raw.last_value
    else:
        x, y = joined(samples.blocks(test=True))
        values = samples.table.values if samples.table else {}
        part = RawPart(samples.summary, x, y, np.arange(len(y)), values)
        notes, last_value = list(map(str, samples.notes())), {}
    part = part._replace(summary=replace(part.summary, origin=_TEST_SET_ORIGIN))
    return _TestSet(part, [f"{path.name}: {note}" for note in notes], last_value)


def _test_part_of(found: Dataset) -> _TestSet:
    """Return the test samples of a named dataset, or of a folder of images."""
    x, y, names = found.test_x, found.test_y, found.class_names
    kind = "uint8" if x.dtype == np.uint8 else "floats"
    summary = Summary(
        _TEST_SET_ORIGIN, len(y), x.shape[1:], kind, (), "integers", top=found.classes - 1
    )
    if names:
        summary, y = replace(summary, labels="text", names=names), np.array(names)[y]
    return _TestSet(RawPart(summary, x, y, np.arange(len(y)), {}))


def _notes_on_steps(steps_s: Mapping[str, float]) -> list[str]:
    """Return a note if the devices' rows are so differently spaced that their windows differ."""
    if not steps_s or not are_far_apart(min(steps_s.values()), max(steps_s.values())):
        return []
    quick, slow = (pick(steps_s, key=steps_s.__getitem__) for pick in (min, max))
    return [
        f"rows are {steps_s[quick]:g} s apart on {quick} and {steps_s[slow]:g} s on {slow}, but "
        "`window` and `horizon` count rows; resample the logs, so that they mean the same time"
    ]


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
    rows = np.zeros_like(preparation.inputs(np.zeros((preparation.span, *shape), dtype)))
    x = Windows(rows, np.full(_DRY_RUN_SAMPLES, len(rows) - 1), preparation.window)[:]
    y = np.zeros((len(x), *summary.label_shape), np.int64 if preparation.classes else np.float32)
    training = InMemory(x, x if preparation.reconstructs else y)
    if not test:
        return Dataset.of(training, InMemory(x[:0], y[:0]), preparation, summary)
    dataset = Dataset.of(training, test.part.prepared(preparation), preparation, summary)
    return replace(dataset, last_value=test.last_value)
