"""The weighted mean of the replies' arrays, from the sum of their changes."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord

from device_agents.compute.partition.update import Unsuited, summable
from device_agents.protocol import arrays
from device_agents.protocol.messages import USUAL_BITS
from device_agents.sums.form import Vector, narrowed
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.server.bits import may_quantize, sizes_of

_ROUNDING = 4e-7
"""How far float32 sums may put an element off, as a share of the value that was sent."""

_AT_ONCE = 1 << 14
"""So many elements stay in the processor's cache, in double precision."""

_MOST_SHRINKING = 100
_MOST_SHRINKING_AT_8_BITS = 4
"""An array that shrinks this much is rounded by a thirtieth of its largest number."""


@dataclass(frozen=True)
class Sent:
    """The arrays that all messages have in common. `numbers` are those that are summed."""

    name: str
    record: ArrayRecord
    numbers: arrays.Arrays

    @classmethod
    def of(cls, messages: Sequence[Outgoing], floats_only: bool) -> "Sent":
        """Raise `Unsuited` unless each message has one `ArrayRecord`, and the same one."""
        distinct = {id(message.blobs): message for message in messages}.values()
        first, *others = (dict(message.content().array_records) for message in distinct)
        if len(first) != 1:
            raise Unsuited("a message does not have exactly one ArrayRecord")
        ((name, record),) = first.items()
        if any(list(o) != [name] or list(o[name].items()) != list(record.items()) for o in others):
            raise Unsuited("the nodes are sent different arrays")
        sent = cls(name, record, summable(record, floats_only))
        if not sent.length:
            raise Unsuited("the nodes are sent no arrays")
        return sent

    @property
    def length(self) -> int:
        return sum(array.size for array in self.numbers.values())

    @property
    def sizes(self) -> tuple[int, ...]:
        """As `Work.arrays`."""
        return sizes_of((a.size, may_quantize(name, a)) for name, a in self.numbers.items())

    def mean(
        self,
        changes: Vector,
        weight: float,
        dtypes: Sequence[str],
        strict: bool = False,
        bits: int = USUAL_BITS,
    ) -> ArrayRecord:
        """Floats keep the type that the replies have. Integers become float64, as in Flower.

        With `strict`, raise `Unsuited` if an array has shrunk so far that rounding would show.
        """
        mean, start, changes = ArrayRecord(), 0, narrowed(changes)
        for index, (name, old) in enumerate(self.numbers.items()):
            change, start = changes[start : start + old.size], start + old.size
            replied = np.dtype(dtypes[index]) if dtypes else old.dtype
            dtype = replied if replied.kind == "f" else np.dtype(np.float64)
            if dtype == old.dtype and not change.any():
                mean[name] = copy(self.record[name])
                continue
            new, before, after = _changed(old, change, weight, dtype)
            coarse = bits == 8 and may_quantize(name, old)
            most = _MOST_SHRINKING_AT_8_BITS if coarse else _MOST_SHRINKING
            if strict and before > most * after:
                raise Unsuited(f"array {name!r} comes back too small for the precision of a sum")
            mean[name] = Array(new)
        return mean


def _changed(
    old: arrays.Array, change: Vector, weight: float, dtype: np.dtype[Any]
) -> tuple[arrays.Array, float, float]:
    """Return `old` plus the mean change, and the largest magnitude before and after."""
    flat, result, peaks = old.reshape(-1), np.empty(old.size, dtype), [(0.0, 0.0)]
    for start in range(0, old.size, _AT_ONCE):
        span = slice(start, start + _AT_ONCE)
        new = np.divide(change[span], weight, dtype=np.float64)
        new += flat[span]
        before, after = np.abs(flat[span], dtype=np.float64), np.abs(new)
        peaks.append((before.max(), after.max()))
        new[after <= _ROUNDING * before] = 0.0  # A pruned weight stays 0.
        result[span] = new
    largest_before, largest_after = np.max(peaks, axis=0)
    return result.reshape(old.shape), largest_before, largest_after
