"""Has the fleet agree on how to read its data, from the devices' summaries and the test set."""

import operator
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import partial, reduce
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.local.preparation import Preparation
from device_agents.shards.local.samples import Samples, is_readable
from device_agents.shards.local.summary import Summary
from device_agents.shards.readers import DataError, preparing
from hgc_fl.data import Dataset, Reading, load_dataset
from hgc_fl.errors import InputError
from hgc_fl.fleet.tables import Training
from hgc_fl.server.device_data import DeviceData, Report

_TEST_SET = "the server's dataset"
_TRIED_SAMPLES = 5


def reading_of(training: Training) -> Reading:
    return Reading(**{key.name: getattr(training, key.name) for key in fields(Reading)})


def agree(
    data: DeviceData, saved: str | None, takes_tokens: Callable[[Dataset], bool]
) -> tuple[Preparation, Dataset]:
    """Return the preparation, and any test samples beside a few training samples of zeros.

    A resumed run keeps its `saved` preparation, which is the one that its model has learnt.
    """
    training, notes = data.fleet.training, data.notes()
    if training.non_iid != 1:
        raise InputError("non-iid cuts the server's dataset; leave it out where devices have data")
    try:
        own = reduce(operator.add, (_summary(report) for report in data.reports.values()))
        test = _test_set(training) if "dataset" in training.model_fields_set else None
        both = replace(own + test[0], moments=own.moments) if test else own
        if saved:
            preparation = Preparation.from_text(saved)
        else:
            preparation = _preparation(both, training, training.pixels is not False)
            if _may_be_tokens(own, training) and takes_tokens(_dataset(own, preparation, None)):
                preparation = _preparation(both, training, pixels=False)
            notes += _remarks(both, preparation, training)
        data.check = partial(_require_fit, own, preparation)
        for report in data.reports.values():
            data.check(report)
        _require_classes(both, preparation)
    except DataError as error:
        raise InputError(str(error)) from None
    return preparation, _dataset(own, preparation, test).noting(*notes)


def _summary(report: Report) -> Summary:
    return Summary.from_json(report["summary"])


def _test_set(training: Training) -> tuple[Summary, Array, Array]:
    """All of a table is for testing, and the test part of what has one."""
    path, reading = Path(training.dataset), reading_of(training)
    if is_readable(path):
        if not path.exists():
            raise InputError(f"{path}: no such file; correct dataset")
        samples = Samples(path, asdict(reading))
        x, y = map(np.concatenate, zip(*samples.blocks(test=True), strict=True))
        return replace(samples.summary, origin=_TEST_SET), x, y
    found = load_dataset(training.dataset, training.data_dir, replace(reading, standardize=False))
    x, y, names = found.test_x, found.test_y, found.class_names
    kind = "uint8" if x.dtype == np.uint8 else "floats"
    summary = Summary(_TEST_SET, len(y), x.shape[1:], kind, (), "integers", top=found.classes - 1)
    if names:
        return replace(summary, labels="text", names=names), x, np.array(names)[y]
    return summary, x, y


def _preparation(summary: Summary, training: Training, pixels: bool) -> Preparation:
    pixels = bool(training.pixels) or (pixels and summary.samples == "uint8")
    mean = std = None
    if moments := summary.moments:
        scale = 255 if pixels else 1
        scaled = preparing.Moments(moments.count, moments.mean / scale, moments.squares / scale**2)
        mean, std = tuple(scaled.mean.tolist()), tuple(scaled.std.tolist())
    names = summary.names
    undecided = names and summary.labels != "text" and not training.label_type
    if undecided and not preparing.are_classes(set(names or ()), summary.rows):
        names = None
    ordered = tuple(preparing.class_order(names)) if names else None
    classes = len(ordered) if ordered else summary.top + 1
    return Preparation(summary.columns, pixels, mean, std, classes, ordered)


def _may_be_tokens(summary: Summary, training: Training) -> bool:
    return summary.samples == "uint8" and len(summary.shape) == 1 and training.pixels is None


def _remarks(summary: Summary, preparation: Preparation, training: Training) -> list[str]:
    notes = []
    if summary.label and summary.labels != "text" and not training.label_type:
        kind, other = ("class", "number") if preparation.classes else ("number", "class")
        notes.append(f'took {summary.label!r} for a {kind}; if not so, set label-type = "{other}"')
    if preparation.pixels and training.pixels is None:
        notes.append("x is uint8, so it is divided by 255; set pixels = false for tokens or counts")
    if "dataset" not in training.model_fields_set:
        notes.append("there is no test set, and so no accuracy; name one as dataset")
    return notes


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
    x = np.zeros_like(preparation.inputs(np.zeros((_TRIED_SAMPLES, *summary.shape), dtype), None))
    y = np.zeros((len(x), *summary.label_shape), np.int64 if preparation.classes else np.float32)
    test_x, test_y, moments = x[:0], y[:0], None
    if test:
        test_x, test_y = preparation.inputs(test[1], test[0].columns), preparation.targets(test[2])
    if preparation.mean is not None:
        moments = preparing.Moments(1, np.array(preparation.mean), np.square(preparation.std or ()))
    names, columns = preparation.class_names, preparation.columns
    data = Dataset(x, y, test_x, test_y, preparation.classes, names, columns, summary.label)
    return replace(data, pixels=preparation.pixels, moments=moments)
