"""Converts a model between Flower's `ArrayRecord` and the NumPy arrays of `model.npz`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord

from device_agents.compute.partition.records import NUMPY, view
from device_agents.protocol.arrays import Arrays

EvaluateFn = Callable[[int, ArrayRecord], MetricRecord | None]


def to_arrays(record: ArrayRecord) -> Arrays:
    """Return a record's arrays as NumPy arrays, by name."""
    return {name: array.numpy() for name, array in record.items()}


def to_record(arrays: Arrays) -> ArrayRecord:
    """Return named NumPy arrays as Flower's `ArrayRecord`."""
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def to_checkpoint(record: Mapping[str, Array]) -> tuple[Arrays, dict[str, Any]]:
    """Return a model as NumPy arrays, and a description of the entries that are not NumPy's.

    Such an entry, as a tree of XGBoost, is stored as raw bytes. The description has its [dtype,
    shape, stype] by name, which `from_checkpoint` needs.
    """
    arrays, others = {}, {}
    for name, array in record.items():
        if (numbers := view(array)) is not None:
            arrays[name] = numbers
        elif array.stype == NUMPY and array.data.startswith(b"\x93NUMPY"):
            arrays[name] = array.numpy()
        else:
            arrays[name] = np.frombuffer(array.data, np.uint8)
            others[name] = [array.dtype, array.shape, array.stype]
    return arrays, others


def from_checkpoint(arrays: Arrays, others: Mapping[str, Any]) -> ArrayRecord:
    """Rebuild a model's `ArrayRecord` from the NumPy arrays in a checkpoint.

    `others` has [dtype, shape, stype] by name for the entries that were stored as raw bytes.
    """
    record = to_record(arrays)
    for name, (dtype, shape, stype) in others.items():
        record[name] = Array(dtype, tuple(shape), stype, arrays[name].tobytes())
    return record
