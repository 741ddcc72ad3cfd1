"""Naming, ordering and numbering the classes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import cells

IGNORED = -100
"""The label that counts for nothing, as in torch's losses."""

MOST_CLASSES = 100_000

_MOST_NUMBERED_CLASSES = 100
_ZEROS = re.compile(r"^(-?\d+)[.,]0+$")


def label_names(labels: Array) -> set[str]:
    """Return the different labels as text. Those of several blocks or devices are united."""
    return {_name(label) for label in np.unique(labels).tolist()} - {str(IGNORED)}


def are_classes(names: set[str], rows: int) -> bool:
    """Say whether a table's labels, which are all numbers, are classes rather than amounts."""
    few = len(names) <= min(_MOST_NUMBERED_CLASSES, max(10, rows // 4))
    return few and all(name.lstrip("-").isdecimal() for name in names)


def class_order(names: Iterable[str]) -> list[str]:
    """Return the classes in the order of their numbers: by value if all are numbers.

    Of 1 and 1.0, which are one class, the shorter is kept.
    """
    ordered = sorted({plain(name): name for name in sorted(names, reverse=True)}.values())
    values = {name: cells.number(name) for name in ordered}
    if None in values.values():
        return ordered
    return sorted(ordered, key=lambda name: values[name] or 0.0)


def numbered(labels: Array, classes: Sequence[str]) -> Array:
    """Return each label's place in `classes`."""
    places = {plain(name): place for place, name in enumerate(classes)}
    places.update((name, place) for place, name in enumerate(classes))
    places[str(IGNORED)] = IGNORED
    distinct, inverse = np.unique(labels, return_inverse=True)
    names = [_name(label) for label in distinct.tolist()]
    numbers = np.array([places[n if n in places else plain(n)] for n in names], np.int64)
    return np.asarray(numbers[inverse].reshape(labels.shape))


def plain(name: str) -> str:
    """Return a whole number without its decimal zeros, and any other name as it is."""
    return _ZEROS.sub(r"\1", name)


def counted(labels: Array) -> Array:
    """Say for each sample whether it has a label that is not to be ignored."""
    found = labels.astype(str) != str(IGNORED) if labels.dtype.kind in "US" else labels != IGNORED
    return np.asarray(found.reshape(len(labels), -1).any(axis=1))


def weight_of(labels: Array, weights: Array) -> float:
    """Return the mean weight of some numbered labels, given that of each class."""
    return float(np.where(labels == IGNORED, 0.0, weights[np.maximum(labels, 0)]).mean())


def _name(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
