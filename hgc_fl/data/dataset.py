"""A dataset that is checked and preprocessed, with a record of how."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from device_agents.compute.processes.memory import total_and_free_bytes
from device_agents.protocol.arrays import Array, Arrays
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.samples import needs_moments
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions
from device_agents.shards.readers.table import Table
from device_agents.shards.series.windows import Windows
from device_agents.tasks.base import InMemory
from device_agents.wording import plural
from hgc_fl.data.remarks import remarks
from hgc_fl.errors import InputError

Part = tuple[Array, ...]
"""Samples and their labels."""

_BLOCK_VALUES = 1 << 20
_WINDOWS_KEPT = 64
_COPIES_IN_MEMORY = 3
"""The samples are held this many times while they are split, prepared and packed into shards."""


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
    windows: tuple[InMemory, InMemory] | None = None
    """The training and the test samples, if either are windows. The arrays then have only a few."""
    units: Mapping[str, str] = field(default_factory=dict)
    """As in `Summary`."""
    last_value: Mapping[str, float] = field(default_factory=dict)
    step_s: float = 0.0
    """As in `Series`."""

    @classmethod
    def of(
        cls, training: InMemory, test: InMemory, preparation: Preparation, summary: Summary
    ) -> Self:
        """Return the dataset of some prepared samples, whose raw form has this `summary`."""
        windows = (training, test) if preparation.window else None
        (x, y), (test_x, test_y) = (
            part.take(np.arange(min(len(part), _WINDOWS_KEPT)) if windows else None)
            for part in (training, test)
        )
        data = cls(x, y, test_x, test_y, preparation.classes, preparation, summary.label)
        return replace(data, ignores=summary.ignores, windows=windows, units=summary.units)

    @property
    def training(self) -> InMemory:
        return self.windows[0] if self.windows else InMemory(self.train_x, self.train_y)

    @property
    def test(self) -> InMemory:
        return self.windows[1] if self.windows else InMemory(self.test_x, self.test_y)

    def shard(self, samples: Array) -> Arrays:
        """Return some training samples, by their numbers, in the form that `Gradients` takes."""
        x, y = self.training.x, None if self.preparation.reconstructs else self.training.y
        labels = {} if y is None else {"y": y[samples]}
        if not isinstance(x, Windows):
            return {"x": x[samples], **labels}
        own = x.part(samples)
        return {"x": own.rows, "ends": own.ends, **labels}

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
        own = self.preparation
        later = {
            "categories": own.categories,
            "fill": own.fill,
            "window": own.window,
            "horizon": own.horizon,
            "label_scale": own.label_scale,
            "reconstructs": own.reconstructs,
            "units": self.units,
            "step_s": own.window and self.step_s,
        }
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


def chosen_preparation(summary: Summary, reading: ReadOptions, source: object) -> Preparation:
    """Return the preparation for the summarised data, with any standardization and filling."""
    preparation = Preparation.of(summary, reading)
    if summary.label and preparation.classes == 1 and not reading.label_type:
        raise constant_label_error(source, summary.label)
    if not needs_moments(reading):
        return preparation
    return preparation.with_moments(preparation.moments_from(summary), reading)


def constant_label_error(source: object, label: str) -> InputError:
    """Return the error for a table whose `label` column has one value in every row."""
    return InputError(
        f"{source}: every row has the same {label!r}, so there is nothing to learn; name the "
        'column to predict, as in label = "activity"'
    )


def joined(blocks: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Concatenate blocks, such as of samples and labels, or raise `MemoryError` if they won't fit.

    The check comes early, since the kernel would end the process without a message.
    """
    found, room = [], total_and_free_bytes()[1] / _COPIES_IN_MEMORY
    for block in blocks:
        found.append(block)
        room -= sum(array.nbytes for array in block)
        if room < 0:
            raise MemoryError
    return tuple(map(np.concatenate, zip(*found, strict=True)))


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
    if summary.label_moments:  # As for the inputs, the test part adds nothing to the scale.
        summary = replace(summary, label_moments=Moments.of(train[1].reshape(-1, 1)))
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
        moments = (
            Moments.of(preparation.encoded_inputs(b, None, values)) for b in in_blocks(xs[0])
        )
        preparation = preparation.with_moments(reduce(operator.add, moments), reading)
    if reading.standardize or not (preparation.pixels and summary.samples == "uint8"):
        xs = [
            np.concatenate([preparation.inputs(b, None, values) for b in in_blocks(x)]) for x in xs
        ]
    data = Dataset(
        xs[0], ys[0], xs[1], ys[1], preparation.classes, preparation, summary.label, summary.ignores
    )
    return replace(data, units=summary.units).noting(
        *notes, *remarks(summary, preparation, reading)
    )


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


def in_blocks(x: Array) -> list[Array]:
    """Split samples into blocks, so that preprocessing needs little extra memory."""
    return np.array_split(x, min(len(x), 1 + x.size // _BLOCK_VALUES))
