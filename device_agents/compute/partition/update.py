"""Computes a reply's part in a sum: its weight, and its change to the arrays that were sent."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from device_agents.compute.partition.records import records_of, view
from device_agents.protocol import arrays
from device_agents.sums.form import Vector

_MAX_MAGNITUDE = 1e30


class NotSummable(ValueError):
    """A sum would not give what Flower computes from the replies. The message says why."""


class Diverged(NotSummable):
    """Finite arrays were sent, and the reply's hold NaN or an infinity."""


class Update(NamedTuple):
    """One reply's part in a sum: its weight, and its changes to the model."""

    weight: float
    record: str
    """The key of the reply's `ArrayRecord`."""
    changes: dict[int, Vector]
    """Each array's change, by its offset in the sum's vector. An unchanged array has none."""
    dtypes: list[str]
    """The types of the reply's arrays, or empty if they are those that were sent."""


def summable(record: Mapping[str, Array], floats_only: bool) -> dict[str, arrays.Array]:
    """Return a record's arrays that go into a sum, in their order, as NumPy arrays.

    With `floats_only`, others are skipped. Raise `NotSummable` if any holds no real numbers.
    """
    found = {}
    for name, array in record.items():
        if (numbers := view(array)) is None:
            raise NotSummable(f"array {name!r} is not a NumPy array of real numbers")
        if numbers.dtype.kind == "f" or not floats_only:
            found[name] = numbers
    return found


def update_of(
    content: RecordDict,
    sent: Mapping[str, Array],
    weight_key: str,
    floats_only: bool = False,
    strict: bool = True,
) -> Update:
    """Return the weight of the reply `content`, and how it changes the arrays that were `sent`.

    `weight_key` names the metric that is the weight. With `floats_only`, integer arrays are left
    out. Raise `NotSummable` if the reply cannot be summed. Without `strict`, which is for agents of
    release 0.1.0 that can only sum, the arrays may come in another order, or be too small for
    float32.
    """
    records = [(name, r) for name, r in content.items() if isinstance(r, ArrayRecord)]
    metric_records = records_of(content, MetricRecord)
    if len(records) != 1 or len(metric_records) != 1:
        raise NotSummable("a reply does not have exactly one ArrayRecord and one MetricRecord")
    ((key, record),), (metrics,) = records, metric_records
    weight = metrics.get(weight_key)
    if not isinstance(weight, (int, float)) or not 0 <= weight < math.inf:
        raise NotSummable(f"a reply has no count under {weight_key!r}")
    before, after = summable(sent, floats_only), summable(record, floats_only)
    same_names = list(record) == list(sent) if strict else set(record) == set(sent)
    if not same_names or after.keys() != before.keys():
        raise NotSummable("a reply has other arrays than those that were sent")
    changes, start = {}, 0
    for name, old in before.items():
        if after[name].shape != old.shape:
            raise NotSummable(f"array {name!r} comes back with another shape")
        if record[name].data != sent[name].data:
            changes[start] = _change(name, old, after[name], weight, strict)
        start += old.size
    same = all(after[name].dtype == old.dtype for name, old in before.items())
    dtypes = [] if same else [array.dtype.str for array in after.values()]
    return Update(float(weight), key, changes if weight else {}, dtypes)


def without_summed(content: RecordDict, record: str, floats_only: bool) -> RecordDict:
    """Return a reply's content without the arrays of `record` that have gone into the sum.

    With `floats_only`, integer arrays were not summed, and stay.
    """
    rest = ArrayRecord()
    if floats_only:
        whole = content.array_records[record]
        summed = summable(whole, floats_only)
        rest.update({name: array for name, array in whole.items() if name not in summed})
    return RecordDict({name: rest if name == record else r for name, r in content.items()})


def _change(name: str, old: arrays.Array, new: arrays.Array, weight: float, strict: bool) -> Vector:
    """Return `new - old` as a flat float32 vector. `name` is the array's, for errors.

    Raise `NotSummable` if the values are not finite, would overflow a sum at this `weight`, or,
    with `strict`, are too small for float32.
    """
    exact: Any = np.float32 if new.dtype == old.dtype == np.float32 else np.float64
    before, after = (array.astype(exact, copy=False).reshape(-1) for array in (old, new))
    with np.errstate(all="ignore"):
        old_norm, new_norm = math.sqrt(before @ before), math.sqrt(after @ after)
        if not (old_norm + new_norm) * max(weight, 1) < _MAX_MAGNITUDE:
            if np.isfinite(before).all() and not np.isfinite(after).all():
                raise Diverged(f"array {name!r} comes back with values that are not finite")
            raise NotSummable(f"array {name!r} has values that are too large for a sum")
        if strict and new_norm < 1 / _MAX_MAGNITUDE and after.any():
            raise NotSummable(f"array {name!r} has values that are too small for a sum")
        change: Vector = (after - before).astype(np.float32, copy=False)
    return change


def first_not_finite(content: Mapping[str, Any]) -> str:
    """Return the name of the first array or metric that is not finite, or an empty string."""
    for record in content.values():
        if isinstance(record, ArrayRecord):
            for name, array in record.items():
                if (numbers := view(array)) is not None and not is_finite(numbers):
                    return f"array {name!r}"
        elif isinstance(record, MetricRecord):
            for name, value in record.items():
                if not all(map(math.isfinite, value if isinstance(value, list) else [value])):
                    return f"metric {name!r}"
    return ""


def is_finite(array: arrays.Array) -> bool:
    """Return whether an array holds neither NaN nor an infinity."""
    if array.dtype.kind != "f" or not array.size:
        return True
    return math.isfinite(array.min()) and math.isfinite(array.max())
