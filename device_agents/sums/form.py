"""The form of a sum: its type, its bytes, and how terms are added to it.

A sum travels as float32, padded to an even length. Decoding magnifies that rounding, so a coded sum
is made in float64, and rounded once.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.first_release import Coefficient, as_pairs
from device_agents.protocol.messages import Body

if TYPE_CHECKING:  # Raspberry Pi OS Bullseye's NumPy has no numpy.typing.
    from numpy.typing import NDArray

    Vector = NDArray[np.float32]
else:
    Vector = np.ndarray

ELEMENT = np.float32
ELEMENT_BYTES = 4

_BLOCK = 1 << 14
"""Elements scaled at a time. The scratch space stays in cache, and is never model-sized."""


def padded(length: int) -> int:
    """Return the length on the wire of a vector of `length` elements."""
    return length + length % 2


def bytes_of(length: int) -> int:
    return ELEMENT_BYTES * padded(length)


def zeros(length: int) -> Vector:
    return np.zeros(padded(length), ELEMENT)


def vector_of(body: Body) -> Vector:
    return np.frombuffer(body, ELEMENT)


def body_of(vector: Vector) -> memoryview:
    return vector.view(np.uint8).data


def accumulate(total: Array, weights: Sequence[Coefficient], rows: Vector) -> None:
    """Add each row, times its weight, to `total` in place, in the precision of `total`."""
    if list(weights) == [1]:
        total += rows[0]
        return
    source: Array = rows
    if np.iscomplexobj(weights):
        total, source = as_pairs(total), as_pairs(rows)
    factors = np.array(weights, total.dtype)
    for start in range(0, len(total), _BLOCK):
        block = source[:, start : start + _BLOCK].astype(total.dtype, copy=False)
        if len(rows) > 1:
            total[start : start + _BLOCK] += factors @ block
        elif block[0, 0] or block.any():  # Zeros that are never written take no memory.
            total[start : start + _BLOCK] += factors[0] * block[0]


def combine(terms: Iterable[tuple[Coefficient, Vector]], length: int) -> Vector:
    """Return the weighted sum of vectors of the even `length`."""
    total, listed = zeros(length), list(terms)
    if all(weight == 1 for weight, _ in listed):
        for _, vector in listed:
            total += vector
        return total
    for start in range(0, length, _BLOCK):
        span = slice(start, start + _BLOCK)
        block = np.zeros(len(total[span]))
        for weight, vector in listed:
            accumulate(block, [weight], vector[None, span])
        total[span] = block
    return total
