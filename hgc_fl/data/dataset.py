"""A checked set of samples, and what was done to make it."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from device_agents.compute.gradients import as_inputs
from device_agents.protocol.arrays import Array
from device_agents.shards.readers import preparing
from device_agents.tasks.base import IGNORED
from hgc_fl.errors import InputError

Part = tuple[Array, Array]
"""Samples and their labels."""

_MAX_CLASSES = 100_000
_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True)
class Reading:
    """The keys of `[training]` that say how data is read."""

    label: str | None = None
    label_type: str | None = None
    features: tuple[str, ...] | None = None
    decimal: str | None = None
    standardize: bool | None = None
    pixels: bool | None = None
    image_size: int | None = None


@dataclass(frozen=True)
class Dataset:
    """Targets are int64 labels, or float32 values, in which case `classes` is 0."""

    train_x: Array
    train_y: Array
    test_x: Array
    test_y: Array
    classes: int
    class_names: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    label: str | None = None
    pixels: bool = False
    """Whether the samples are divided by 255. That is left to the workers while they are uint8."""
    moments: preparing.Moments | None = None
    """What the samples were standardised with."""
    notes: tuple[str, ...] = ()

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(self.train_x.shape[1:])

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def description(self) -> dict[str, Any]:
        """Return all that is needed to give new samples to a model that was trained on these."""
        return {
            "input_shape": self.input_shape,
            "columns": self.columns,
            "divide_by": 255 if self.pixels else 1,
            "mean": self.moments and self.moments.mean.tolist(),
            "std": self.moments and self.moments.std.tolist(),
            "label": self.label,
            "classes": self.classes,
            "class_names": self.class_names,
        }


def held_out(source: object, x: Array, y: Array) -> tuple[Part, Part]:
    """Keep a fifth of the samples for testing."""
    if len(y) < 2:
        raise InputError(f"{source}: there is only one sample; training and testing need one each")
    order = np.random.default_rng(0).permutation(len(y))
    test, train = np.split(order, [max(1, len(order) // 5)])
    return (x[train], y[train]), (x[test], y[test])


def checked(source: object, train: Part, test: Part, reading: Reading) -> Dataset:
    """Return the arrays as a `Dataset`, or say what is wrong with those of `source`."""
    for part, (x, y) in (("training", train), ("test", test)):
        if len(x) != len(y) or not len(x):
            raise InputError(
                f"{source}: there are {len(x)} {part} samples but {len(y)} labels; "
                "give one label for each sample"
            )
    if train[0].shape[1:] != test[0].shape[1:] or train[1].shape[1:] != test[1].shape[1:]:
        raise InputError(f"{source}: training and test data differ in shape; give both the same")
    if (train[0].dtype == np.uint8) != (test[0].dtype == np.uint8):
        raise InputError(f"{source}: only one of training and test data is uint8; use one type")
    train_x, test_x = (x.reshape(len(x), 1) if x.ndim == 1 else x for x in (train[0], test[0]))
    data = Dataset(train_x, train[1], test_x, test[1], 0)
    return _with_samples(_with_labels(source, data, reading.label_type), reading)


def _with_labels(source: object, data: Dataset, label_type: str | None) -> Dataset:
    y, first = np.concatenate([data.train_y, data.test_y]), len(data.train_y)
    worded = y.dtype.kind in "US"
    if label_type == "number" and worded:
        raise InputError(f'{source}: the labels are text, so not numbers; set label-type = "class"')
    if label_type == "number" or (data.train_y.dtype.kind == "f" and not label_type):
        y = y.astype(np.float32)
        return replace(data, train_y=y[:first], test_y=y[first:])
    y, names = y[:, 0] if y.shape[1:] == (1,) else y, None
    if worded or label_type:
        names = tuple(preparing.class_order(preparing.label_names(y) - {str(IGNORED)}))
        y = preparing.numbered(y, (*names, str(IGNORED)))
        y[y == len(names)] = IGNORED
    y = y.astype(np.int64)
    wrong = y[((y < 0) & (y != IGNORED)) | (y >= _MAX_CLASSES)]
    if len(wrong) or y.max() < 0:
        raise InputError(
            f"{source}: a label is {wrong[0] if len(wrong) else IGNORED}; number the classes from "
            f'0, or have that done with label-type = "class"; {IGNORED} marks a label to ignore, '
            'and label-type = "number" predicts amounts'
        )
    data = replace(
        data, train_y=y[:first], test_y=y[first:], classes=int(y.max()) + 1, class_names=names
    )
    return _without_ignored(source, data) if y.min() < 0 else data


def _without_ignored(source: object, data: Dataset) -> Dataset:
    """A sample with nothing to learn from would still count in its shard's weight."""
    train, test = ((y.reshape(len(y), -1) >= 0).any(axis=1) for y in (data.train_y, data.test_y))
    if not train.any() or not test.any():
        raise InputError(f"{source}: all training or test labels are {IGNORED}; label some")
    if dropped := np.count_nonzero(~train) + np.count_nonzero(~test):
        data = data.noting(f"left out {dropped} samples whose label is {IGNORED}, to be ignored")
    x, y = data.train_x[train], data.train_y[train]
    return replace(data, train_x=x, train_y=y, test_x=data.test_x[test], test_y=data.test_y[test])


def _with_samples(data: Dataset, reading: Reading) -> Dataset:
    """Bytes are pixels unless told otherwise. Other integers may be tokens, and stay integers."""
    parts = [data.train_x, data.test_x]
    pixels, moments = parts[0].dtype == np.uint8 and reading.pixels is not False, None
    if reading.pixels and not pixels:
        parts, pixels = [x / np.float32(255) for x in parts], True
    elif parts[0].dtype == np.uint8 and not pixels:
        parts = [x.astype(np.int32) for x in parts]
    if reading.standardize:
        blocks = (preparing.Moments.of(as_inputs(block)) for block in _blocks(parts[0]))
        moments = reduce(operator.add, blocks)
        mean, std = moments.mean, moments.std
        parts = [
            np.concatenate([preparing.standardized(as_inputs(b), mean, std) for b in _blocks(x)])
            for x in parts
        ]
    train, test = (x.astype(np.float32, copy=False) if x.dtype.kind in "bf" else x for x in parts)
    return replace(data, train_x=train, test_x=test, pixels=pixels, moments=moments)


def _blocks(x: Array) -> list[Array]:
    return np.array_split(x, min(len(x), 1 + x.size // _BLOCK_VALUES))
