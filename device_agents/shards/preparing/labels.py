"""Names, orders and numbers the classes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import ReadOptions, cells

IGNORED = -100
"""The label that counts for nothing, as in torch's losses."""

MAX_CLASSES = 100_000

_MAX_GUESSED_CLASSES = 100
_DECIMAL_ZEROS = re.compile(r"^(-?\d+)[.,]0+$")


def label_names(labels: Array) -> set[str]:
    """Return the distinct labels as text, without the one that is to be ignored."""
    return {label_text(label) for label in np.unique(labels).tolist()} - {str(IGNORED)}


def are_classes(names: set[str], rows: int) -> bool:
    """Guess whether numeric labels are classes rather than regression targets.

    They are if the distinct `names` are all whole numbers, and are few for that many `rows`.
    """
    few = len(names) <= min(_MAX_GUESSED_CLASSES, max(10, rows // 4))
    return few and all(name.lstrip("-").isdecimal() for name in names)


def class_order(names: Iterable[str]) -> list[str]:
    """Return the class names in the order of their indices: by value if all are numbers.

    Of 1 and 1.0, which are one class, the shorter is kept.
    """
    ordered = sorted({plain(name): name for name in sorted(names, reverse=True)}.values())
    values = {name: cells.number(name) for name in ordered}
    if None in values.values():
        return ordered
    return sorted(ordered, key=lambda name: values[name] or 0.0)


def class_indices(labels: Array, classes: Sequence[str]) -> Array:
    """Return each label's index in `classes`. A label that is to be ignored stays `IGNORED`.

    One that is not there, as in a device's test part, gets the index after the last.
    """
    places = {plain(name): place for place, name in enumerate(classes)}
    places.update((name, place) for place, name in enumerate(classes))
    places[str(IGNORED)] = IGNORED
    distinct, inverse = np.unique(labels, return_inverse=True)
    names = [label_text(label) for label in distinct.tolist()]
    numbers = np.array(
        [places.get(n if n in places else plain(n), len(classes)) for n in names], np.int64
    )
    return np.asarray(numbers[inverse].reshape(labels.shape))


def plain(name: str) -> str:
    """Return a whole number without its decimal zeros, and any other name as it is."""
    return _DECIMAL_ZEROS.sub(r"\1", name)


def counted(labels: Array) -> Array:
    """Return for each sample whether it has a label that is not to be ignored."""
    found = labels.astype(str) != str(IGNORED) if labels.dtype.kind in "US" else labels != IGNORED
    return np.asarray(found.reshape(len(labels), -1).any(axis=1))


def are_present(labels: Array, reading: ReadOptions) -> Array:
    """Return for each sample whether its label is neither a gap, nor one to ignore."""
    flat, kind = labels.reshape(len(labels), -1), labels.dtype.kind
    found: Array = np.ones(len(labels), bool)
    if kind in "fU":
        found = ~np.asarray((np.isnan(flat) if kind == "f" else flat == "").any(axis=1))
    if reading.label_type == "class" or (not reading.label_type and kind != "f"):
        found &= counted(labels)
    return found


def weight_of(labels: Array, weights: Array) -> float:
    """Return the mean class weight of some class indices. An ignored label weighs 0."""
    return float(np.where(labels == IGNORED, 0.0, weights[np.maximum(labels, 0)]).mean())


def label_text(label: object) -> str:
    """Return a label as text, and a whole float without its decimals."""
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
