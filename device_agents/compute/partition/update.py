"""A reply's part in a sum: its weight, and how it has changed the arrays that were sent."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from device_agents.compute.partition.records import view
from device_agents.protocol import arrays
from device_agents.sums.form import Vector

_LARGEST = 1e30


class Unsuited(ValueError):
    """A sum would not give what Flower computes from this reply. The message says why."""


class Diverged(Unsuited):
    """Finite arrays were sent, and others came back."""


class Update(NamedTuple):
    weight: float
    record: str
    changes: dict[int, Vector]
    """By their start in the vector. An array that is as it was sent has none."""
    dtypes: list[str]
    """Empty if they are those that were sent."""


def summable(record: Mapping[str, Array], floats_only: bool) -> dict[str, arrays.Array]:
    """Return the arrays that make up a sum's vector, in its order."""
    found = {}
    for name, array in record.items():
        if (numbers := view(array)) is None:
            raise Unsuited(f"array {name!r} is not a NumPy array of real numbers")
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
    """Without `strict`, for when there is no other way, order and lost precision do not count."""
    records = [(name, r) for name, r in content.items() if isinstance(r, ArrayRecord)]
    if len(records) != 1 or len(content.metric_records) != 1:
        raise Unsuited("a reply does not have exactly one ArrayRecord and one MetricRecord")
    ((key, record),), (metrics,) = records, content.metric_records.values()
    weight = metrics.get(weight_key)
    if not isinstance(weight, (int, float)) or not 0 <= weight < math.inf:
        raise Unsuited(f"a reply has no count under {weight_key!r}")
    before, after = summable(sent, floats_only), summable(record, floats_only)
    alike = list(record) == list(sent) if strict else set(record) == set(sent)
    if not alike or after.keys() != before.keys():
        raise Unsuited("a reply has other arrays than those that were sent")
    changes, start = {}, 0
    for name, old in before.items():
        if after[name].shape != old.shape:
            raise Unsuited(f"array {name!r} comes back with another shape")
        if record[name].data != sent[name].data:
            changes[start] = _change(name, old, after[name], weight, strict)
        start += old.size
    same = all(after[name].dtype == old.dtype for name, old in before.items())
    dtypes = [] if same else [array.dtype.str for array in after.values()]
    return Update(float(weight), key, changes if weight else {}, dtypes)


def without_summed(content: RecordDict, record: str, floats_only: bool) -> RecordDict:
    """Return the part of a reply that is not in the sum."""
    whole = content.array_records[record]
    summed = summable(whole, floats_only)
    rest = ArrayRecord({name: array for name, array in whole.items() if name not in summed})
    return RecordDict({name: rest if name == record else r for name, r in content.items()})


def _change(name: str, old: arrays.Array, new: arrays.Array, weight: float, strict: bool) -> Vector:
    exact: Any = np.float32 if new.dtype == old.dtype == np.float32 else np.float64
    before, after = (array.astype(exact, copy=False).reshape(-1) for array in (old, new))
    with np.errstate(all="ignore"):
        old_norm, new_norm = math.sqrt(before @ before), math.sqrt(after @ after)
        if not (old_norm + new_norm) * max(weight, 1) < _LARGEST:
            if np.isfinite(before).all() and not np.isfinite(after).all():
                raise Diverged(f"array {name!r} comes back with values that are not finite")
            raise Unsuited(f"array {name!r} has values that are too large for a sum")
        if strict and new_norm < 1 / _LARGEST and after.any():
            raise Unsuited(f"array {name!r} has values that are too small for a sum")
        change: Vector = (after - before).astype(np.float32, copy=False)
    return change


def first_not_finite(content: Mapping[str, Any]) -> str:
    """Name an array or metric that holds NaN or an infinity, if there is one."""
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
    if array.dtype.kind != "f" or not array.size:
        return True
    return math.isfinite(array.min()) and math.isfinite(array.max())
