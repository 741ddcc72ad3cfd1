"""Has the fleet agree on how to read its data, from the devices' summaries and the test set."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.samples import Samples, is_readable
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, Reading
from hgc_fl.data import Dataset, load_dataset
from hgc_fl.data.remarks import remarks
from hgc_fl.data.sources import joined
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training
from hgc_fl.server.device_data import DeviceData, Report

TOKENS = "x is uint8 and the model has an Embedding, so it is left unscaled"

_TEST_SET = "the server's dataset"
_TRIED_SAMPLES = 5


def reading_of(training: Training) -> Reading:
    return Reading.among(dict(training))


def agree(data: DeviceData, saved: str | None, takes_tokens: Callable[[Dataset], bool]) -> Dataset:
    """Return the preparation, with any test samples and a few training samples of zeros.

    A resumed run keeps its `saved` preparation, which is the one that its model has learnt.
    """
    training, notes = data.fleet.training, data.notes()
    reading = reading_of(training)
    if training.non_iid != 1:
        raise InputError("non-iid cuts the server's dataset; leave it out where devices have data")
    try:
        own = reduce(operator.add, (_summary(report) for report in data.reports.values()))
        test = _test_set(training) if "dataset" in training.model_fields_set else None
        both = replace(own + test[0], moments=own.moments) if test else own
        preparation = Preparation.from_text(saved) if saved else _preparation(both, reading)
        guessed = not saved and preparation.pixels and reading.pixels is None
        if guessed and takes_tokens(_dataset(own, preparation, None)):
            preparation = _preparation(both, replace(reading, pixels=False))
            notes.append(TOKENS)
        data.check = partial(_require_fit, own, preparation)
        for report in data.reports.values():
            data.check(report)
        _require_classes(both, preparation)
    except DataError as error:
        raise InputError(str(error)) from None
    notes += remarks(replace(both, rows=own.rows), preparation, reading)
    if not test:
        notes.append("there is no test set, and so no accuracy; name one as dataset")
    return _dataset(own, preparation, test).noting(*notes)


def _summary(report: Report) -> Summary:
    return Summary.from_json(report["summary"])


def _test_set(training: Training) -> tuple[Summary, Array, Array]:
    """All of a table is for testing, and the test part of what has one."""
    path, reading = Path(training.dataset), reading_of(training)
    if is_readable(path):
        if not path.exists():
            raise InputError(f"{path}: no such file; correct dataset")
        samples = Samples(path, reading)
        x, y = joined(samples.blocks(test=True))
        return replace(samples.summary, origin=_TEST_SET), x, y
    found = load_dataset(training.dataset, training.data_dir, replace(reading, standardize=False))
    x, y, names = found.test_x, found.test_y, found.class_names
    kind = "uint8" if x.dtype == np.uint8 else "floats"
    summary = Summary(_TEST_SET, len(y), x.shape[1:], kind, (), "integers", top=found.classes - 1)
    if names:
        return replace(summary, labels="text", names=names), x, np.array(names)[y]
    return summary, x, y


def _preparation(summary: Summary, reading: Reading) -> Preparation:
    preparation = Preparation.of(summary, reading)
    if not (raw := summary.moments):
        return preparation
    scale = 255 if preparation.pixels else 1
    return preparation.standardising(Moments(raw.count, raw.mean / scale, raw.squares / scale**2))


def _require_fit(first: Summary, preparation: Preparation, report: Report) -> None:
    try:
        summary = _summary(report)
        replace(first, moments=None) + summary
        if set(summary.columns or ()) != set(preparation.columns or ()):
            raise DataError(f"{summary.origin} has other columns than the run began with")
        _require_classes(summary, preparation)
    except DataError as error:
        raise InputError(str(error)) from None


def _require_classes(summary: Summary, preparation: Preparation) -> None:
    known = preparation.class_names
    if known is None:
        new = summary.top >= preparation.classes or summary.labels == "text"
    else:
        new = summary.names is None or not set(summary.names).issubset(known)
    if new:
        raise DataError(
            f"{summary.origin} has classes that the run did not begin with; start a new run"
        )


def _dataset(
    summary: Summary, preparation: Preparation, test: tuple[Summary, Array, Array] | None
) -> Dataset:
    dtype = {"uint8": np.uint8, "integers": np.int64, "floats": np.float32}[summary.samples]
    x = np.zeros_like(preparation.inputs(np.zeros((_TRIED_SAMPLES, *summary.shape), dtype)))
    y = np.zeros((len(x), *summary.label_shape), np.int64 if preparation.classes else np.float32)
    test_x, test_y = x[:0], y[:0]
    if test:
        test_x, test_y = preparation.inputs(test[1], test[0].columns), preparation.targets(test[2])
    return Dataset(x, y, test_x, test_y, preparation.classes, preparation, summary.label)
