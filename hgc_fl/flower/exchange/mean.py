"""Computes the weighted mean of the replies' arrays from the weighted sum of their changes."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord

from device_agents.compute.partition.update import NotSummable, summable
from device_agents.protocol import arrays
from device_agents.protocol.messages import USUAL_BITS
from device_agents.sums.form import Vector, narrowed
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.server.bits import sizes_of

_FLOAT32_ERROR = 4e-7
"""How far float32 sums may put an element off, as a share of the value that was sent."""

_CHUNK_ELEMENTS = 1 << 14
"""This many elements stay in the processor's cache, in double precision."""

_MAX_SHRINK_FACTOR = 100
"""If an array shrinks by more than this in a round, its change's rounding error would show."""
_MAX_SHRINK_FACTOR_AT_8_BITS = 4
"""At this factor, the quantization error is a thirtieth of the array's largest number."""
_MAX_ERROR_STEPS = 4
"""A worker and its gateway each add up to one step, of changes that may be twice the mean's."""


@dataclass(frozen=True)
class SentModel:
    """The model that every message of an exchange carries, and whose changes are summed."""

    name: str
    """The key of its `ArrayRecord` in the messages."""
    record: ArrayRecord
    numbers: arrays.Arrays
    """The arrays of `record` that go into the sum, as NumPy arrays."""
    quantized: frozenset[str] = frozenset()
    """The names of those that travel in 8 or 16 bits."""

    @classmethod
    def of(cls, messages: Sequence[OutgoingMessage], floats_only: bool) -> "SentModel":
        """Return the model that `messages` share. With `floats_only`, integers are not summed.

        Raise `NotSummable` unless each message has exactly one `ArrayRecord`, and all have the
        same.
        """
        distinct = {id(message.blobs): message for message in messages}.values()
        first, *others = (dict(message.content().array_records) for message in distinct)
        if len(first) != 1:
            raise NotSummable("a message does not have exactly one ArrayRecord")
        ((name, record),) = first.items()
        if any(list(o) != [name] or list(o[name].items()) != list(record.items()) for o in others):
            raise NotSummable("the nodes are sent different arrays")
        sent = cls(name, record, summable(record, floats_only))
        if not sent.length:
            raise NotSummable("the nodes are sent no arrays")
        return sent

    @property
    def length(self) -> int:
        """The number of elements in the sum."""
        return sum(array.size for array in self.numbers.values())

    @property
    def sizes(self) -> tuple[int, ...]:
        """The element count of each summed array, negative if it must not be quantized."""
        return sizes_of((a.size, name in self.quantized) for name, a in self.numbers.items())

    def mean(
        self,
        changes: Vector,
        weight: float,
        dtypes: Sequence[str],
        strict: bool = False,
        bits: int = USUAL_BITS,
    ) -> ArrayRecord:
        """Return the replies' weighted mean, which is this model plus `changes / weight`.

        `changes` is the weighted sum of the partitions' updates (reply minus this model), as one
        vector, and `weight` the total weight. `dtypes` are the replies' types, or empty if they are
        those that were sent. Floats keep that type, and integers become float64, as in Flower.

        With `strict`, raise `NotSummable` if an array has shrunk so far that the error of a sum
        with `bits` bits for each element would show.
        """
        mean, start, changes = ArrayRecord(), 0, narrowed(changes)
        for index, (name, old) in enumerate(self.numbers.items()):
            change, start = changes[start : start + old.size], start + old.size
            replied = np.dtype(dtypes[index]) if dtypes else old.dtype
            dtype = replied if replied.kind == "f" else np.dtype(np.float64)
            if dtype == old.dtype and not change.any():
                mean[name] = copy(self.record[name])
                continue
            new, before, after = _apply_mean_change(old, change, weight, dtype)
            coarse = bits == 8 and name in self.quantized
            max_shrink = _MAX_SHRINK_FACTOR_AT_8_BITS if coarse else _MAX_SHRINK_FACTOR
            if strict and before > max_shrink * after:
                raise NotSummable(f"array {name!r} comes back too small for the precision of a sum")
            if name in self.quantized and old.min() >= 0:
                new = _without_rounded_signs(new, np.abs(change).max() / weight, bits)
            mean[name] = Array(new)
        return mean


def _without_rounded_signs(new: arrays.Array, largest_change: float, bits: int) -> arrays.Array:
    """Return the magnitudes of an array if only quantization can have made some of it negative.

    The array had no negative number, so it may be a variance, of which the app takes a root.
    """
    error = _MAX_ERROR_STEPS * largest_change / (2 ** (bits - 1) - 1)
    return np.abs(new) if -error < new.min() < 0 else new


def _apply_mean_change(
    old: arrays.Array, change: Vector, weight: float, dtype: np.dtype[Any]
) -> tuple[arrays.Array, float, float]:
    """Return `old + change / weight` as `dtype`, and the largest magnitude before and after.

    `change` is the weighted sum of the updates to the array `old`, and `weight` their total weight.
    An element that is within rounding error of zero becomes exactly zero.
    """
    flat, result, peaks = old.reshape(-1), np.empty(old.size, dtype), [(0.0, 0.0)]
    for start in range(0, old.size, _CHUNK_ELEMENTS):
        span = slice(start, start + _CHUNK_ELEMENTS)
        new = np.divide(change[span], weight, dtype=np.float64)
        new += flat[span]
        before, after = np.abs(flat[span], dtype=np.float64), np.abs(new)
        peaks.append((before.max(), after.max()))
        new[after <= _FLOAT32_ERROR * before] = 0.0  # A pruned weight stays 0.
        result[span] = new
    largest_before, largest_after = np.max(peaks, axis=0)
    return result.reshape(old.shape), largest_before, largest_after
