"""Naming, ordering and numbering the classes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import cells

IGNORED = -100
"""The label that counts for nothing, as in torch's losses."""

MOST_CLASSES = 100_000

_MOST_NUMBERED_CLASSES = 100


def label_names(labels: Array) -> set[str]:
    """Return the different labels as text. Those of several blocks or devices are united."""
    return {_name(label) for label in np.unique(labels).tolist()} - {str(IGNORED)}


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
    places[str(IGNORED)] = IGNORED
    distinct, inverse = np.unique(labels, return_inverse=True)
    numbers = np.array([places[_name(label)] for label in distinct.tolist()], np.int64)
    return np.asarray(numbers[inverse].reshape(labels.shape))


def counted(labels: Array) -> Array:
    """Say for each sample whether it has a label that is not to be ignored."""
    found = labels.astype(str) != str(IGNORED) if labels.dtype.kind in "US" else labels != IGNORED
    return np.asarray(found.reshape(len(labels), -1).any(axis=1))


def _name(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
