"""A model as Flower holds it, and as the arrays of `model.npz`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord

from device_agents.compute.partition.records import NUMPY, view
from device_agents.protocol.arrays import Arrays

EvaluateFn = Callable[[int, ArrayRecord], MetricRecord | None]


def to_arrays(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def to_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def stored(record: Mapping[str, Array]) -> tuple[Arrays, dict[str, Any]]:
    """Return a model's arrays, and what Flower knows of those that are bytes of another kind."""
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


def restored(arrays: Arrays, others: Mapping[str, Any]) -> ArrayRecord:
    record = to_record(arrays)
    for name, (dtype, shape, stype) in others.items():
        record[name] = Array(dtype, tuple(shape), stype, arrays[name].tobytes())
    return record
