"""Numbering the classes and standardising, from summaries that several devices can merge."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import cells

_MOST_NUMBERED_CLASSES = 100


def label_names(labels: Array) -> set[str]:
    """Return the different labels as text. Those of several blocks or devices are united."""
    return {_name(label) for label in np.unique(labels).tolist()}


def are_classes(names: set[str], rows: int) -> bool:
    """Say whether a table's labels, which are all numbers, are classes rather than amounts."""
    few = len(names) <= min(_MOST_NUMBERED_CLASSES, max(10, rows // 4))
    return few and all(name.lstrip("-").isdecimal() for name in names)


def class_order(names: Iterable[str]) -> list[str]:
    """Return the classes in the order of their numbers: by value if all are numbers."""
    ordered = sorted(names)
    values = {name: cells.number(name) for name in ordered}
    if None in values.values():
        return ordered
    return sorted(ordered, key=lambda name: values[name] or 0.0)


def numbered(labels: Array, classes: Sequence[str]) -> Array:
    """Return each label's place in `classes`."""
    places = {name: place for place, name in enumerate(classes)}
    distinct, inverse = np.unique(labels, return_inverse=True)
    numbers = np.array([places[_name(label)] for label in distinct.tolist()], np.int64)
    return np.asarray(numbers[inverse].reshape(labels.shape))


def _name(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


@dataclass(frozen=True)
class Moments:
    """For each column of samples, or each channel: how many values, their mean, and their spread.

    `squares` is the sum of squared distances from the mean, which stays exact for a large mean.
    """

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, samples: Array) -> Moments:
        values = np.moveaxis(samples, 1, 0).reshape(samples.shape[1], -1).astype(np.float64)
        origin = values[:, 0].copy()  # A constant column then has no spread at all.
        values -= origin[:, None]
        mean = values.mean(axis=1)
        values -= mean[:, None]
        return cls(values.shape[1], origin + mean, np.einsum("ij,ij->i", values, values))

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)

    @property
    def std(self) -> Array:
        """The standard deviation, or 1 where there is none."""
        return np.where(self.squares > 0, np.sqrt(self.squares / self.count), 1.0)


def standardized(samples: Array, mean: Array, std: Array) -> Array:
    """Return float32 samples. The subtraction comes first, so a large offset costs no digits."""
    shape = (-1,) + (1,) * (samples.ndim - 2)
    return np.asarray((samples - mean.reshape(shape)) / std.reshape(shape), np.float32)
