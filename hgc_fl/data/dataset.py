"""A dataset that is checked and preprocessed, with a record of how."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.samples import needs_moments
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions
from device_agents.shards.readers.table import Table
from device_agents.wording import plural
from hgc_fl.data.remarks import remarks
from hgc_fl.errors import InputError

Part = tuple[Array, Array]
"""Samples and their labels."""

_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True)
class Dataset:
    """Training and test samples as a task gets them, with the `preparation` that made them.

    Targets are int64 class labels, or float32 regression targets, in which case `classes` is 0.
    Pixels that need only be divided by 255 stay uint8, and the workers divide them. `label` is the
    name of a table's label column, and `notes` are for the user.
    """

    train_x: Array
    train_y: Array
    test_x: Array
    test_y: Array
    classes: int
    preparation: Preparation
    label: str | None = None
    ignores: bool = False
    """Whether a sample has several labels, of which some are to be ignored."""
    notes: tuple[str, ...] = ()

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(self.train_x.shape[1:])

    @property
    def class_names(self) -> tuple[str, ...] | None:
        return self.preparation.class_names

    def noting(self, *notes: str) -> Self:
        """Return this dataset with more notes for the user."""
        return replace(self, notes=(*self.notes, *notes))

    def description(self) -> dict[str, Any]:
        """Return all that is needed to give new samples to a model that was trained on these."""
        later = {"categories": self.preparation.categories, "fill": self.preparation.fill}
        return {
            "input_shape": self.input_shape,
            "columns": self.preparation.input_names,
            "divide_by": 255 if self.preparation.pixels else 1,
            "mean": self.preparation.mean,
            "std": self.preparation.std,
            "label": self.label,
            "classes": self.classes,
            "class_names": self.class_names,
            **{key: value for key, value in later.items() if value},
        }


def held_out(source: object, x: Array, y: Array) -> tuple[Part, Part]:
    """Split samples into a training part and a test part of one fifth, always the same way."""
    if len(y) < 2:
        raise InputError(f"{source}: there is only one sample; training and testing need one each")
    order = np.random.default_rng(0).permutation(len(y))
    test, train = np.split(order, [max(1, len(order) // 5)])
    return (x[train], y[train]), (x[test], y[test])


def prepared(
    source: object, train: Part, test: Part, reading: ReadOptions, table: Table | None = None
) -> Dataset:
    """Check and preprocess raw samples and labels, and return them as a `Dataset`.

    Standardization uses only the training part. `table` is the reader that they came from, if any,
    and `source` names them in errors.
    """
    _require_matching_parts(source, train, test)
    xs = [x.reshape(len(x), 1) if x.ndim == 1 else x for x in (train[0], test[0])]
    raw = np.concatenate([train[1], test[1]])
    values = table.values if table else None
    seen = np.concatenate(xs) if values else xs[0]
    summary = Summary.of(str(source), seen, raw, reading, table).without_regression_targets(reading)
    summary.require_repeated_values(reading)
    del seen
    preparation = Preparation.of(summary, reading)
    targets = preparation.targets(raw.reshape(len(raw), *summary.label_shape))
    ys, notes = np.split(targets, [len(xs[0])]), []
    if preparation.classes and (dropped := np.count_nonzero(~labels.counted(targets))):
        # A sample with nothing to learn from would still count in its shard's weight.
        xs = [x[labels.counted(y)] for x, y in zip(xs, ys, strict=True)]
        ys = [y[labels.counted(y)] for y in ys]
        notes.append(
            f"left out {plural(int(dropped), 'sample')} with the label {labels.IGNORED}, which "
            "marks what to ignore"
        )
        if not all(map(len, ys)):
            raise InputError(
                f"{source}: all training labels or all test labels are {labels.IGNORED}, which "
                "marks what to ignore; give some samples a class"
            )
    if needs_moments(reading):
        moments = (Moments.of(preparation.encoded_inputs(b, None, values)) for b in _blocks(xs[0]))
        preparation = preparation.with_moments(reduce(operator.add, moments), reading)
    if reading.standardize or not (preparation.pixels and summary.samples == "uint8"):
        xs = [np.concatenate([preparation.inputs(b, None, values) for b in _blocks(x)]) for x in xs]
    data = Dataset(
        xs[0], ys[0], xs[1], ys[1], preparation.classes, preparation, summary.label, summary.ignores
    )
    return data.noting(*notes, *remarks(summary, preparation, reading))


def _require_matching_parts(source: object, train: Part, test: Part) -> None:
    """Raise `InputError` unless both parts have a label for each sample, and the same form."""
    for part, (x, y) in (("training", train), ("test", test)):
        if len(x) != len(y) or not len(x):
            raise InputError(
                f"{source}: the {part} data has {plural(len(x), 'sample')} and "
                f"{plural(len(y), 'label')}; give one label for each sample"
            )
    if train[0].shape[1:] != test[0].shape[1:] or train[1].shape[1:] != test[1].shape[1:]:
        raise InputError(
            f"{source}: the training data has samples of {train[0].shape[1:]} and labels of "
            f"{train[1].shape[1:]}, but the test data {test[0].shape[1:]} and "
            f"{test[1].shape[1:]}; save both in the same shape"
        )
    if (train[0].dtype == np.uint8) != (test[0].dtype == np.uint8):
        raise InputError(
            f"{source}: the training samples are {train[0].dtype} and the test samples "
            f"{test[0].dtype}, and only uint8 is taken for pixels; save both in the same type"
        )


def _blocks(x: Array) -> list[Array]:
    """Split samples into blocks, so that preprocessing needs little extra memory."""
    return np.array_split(x, min(len(x), 1 + x.size // _BLOCK_VALUES))
