"""A sum's element type and size in bytes, and the arithmetic that adds terms to it.

A sum travels as float32, padded to an even length. Decoding magnifies rounding errors, so a coded
sum is made in float64, and rounded once. `quantized.py` has the sums of 8 and 16 bits.

With 64 bits each shard's term is a float32, and they are added and sent in float64. That has 29
more bits, so the sum is exact, in any order, unless an element's terms differ by about 1e8.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.first_release import as_pairs
from device_agents.protocol.messages import USUAL_BITS, Body, Coefficient

if TYPE_CHECKING:  # Raspberry Pi OS Bullseye's NumPy has no numpy.typing.
    from numpy.typing import NDArray

    Vector = NDArray[np.float32]
else:
    Vector = np.ndarray

ELEMENT = np.float32
ELEMENT_BYTES = 4
WIDE_BITS = 64

_TIE_BREAKER = 1 + 2.0**-27 / 3
"""A factor that moves a float64 sum off a tie. Sums of a few float32 often lie exactly between two
of them, where the sum's last bit would decide how it rounds."""

_BLOCK = 1 << 14
"""Elements scaled at a time. The scratch space stays in cache, and is never model-sized."""


def padded(length: int) -> int:
    """Return the length on the wire of a vector of `length` elements."""
    return length + length % 2


def element_of(bits: int) -> Any:
    """Return the type in which sums of so many bits are added."""
    return np.float64 if bits == WIDE_BITS else ELEMENT


def bytes_of(length: int, bits: int = USUAL_BITS) -> int:
    """Return the bytes on the wire of an unquantized sum of `length` elements."""
    return (8 if bits == WIDE_BITS else ELEMENT_BYTES) * padded(length)


def zeros(length: int) -> Vector:
    """Return a float32 sum of zeros, padded to an even length."""
    return np.zeros(padded(length), ELEMENT)


def vector_of(body: Body, bits: int = USUAL_BITS) -> Vector:
    """Return a view of an unquantized reply's bytes as numbers."""
    return np.frombuffer(body, element_of(bits))


def narrowed(total: Array) -> Vector:
    """Round a finished sum to float32, which hides the last bits of an inexact float64 sum."""
    if total.dtype == ELEMENT:
        return total
    with np.errstate(over="ignore"):
        return np.multiply(
            total, _TIE_BREAKER, out=np.empty(len(total), ELEMENT), casting="same_kind"
        )


def body_of(vector: Vector) -> memoryview:
    """Return a view of `vector` as the bytes of a message's body."""
    return vector.view(np.uint8).data


def accumulate(total: Array, weights: Sequence[Coefficient], rows: Vector) -> None:
    """Add each row, times its weight, to `total` in place, in the precision of `total`."""
    if list(weights) == [1]:
        total += rows[0]
        return
    if len(rows) == 1 and len(total) <= _BLOCK and isinstance(weights[0], float):
        total += total.dtype.type(weights[0]) * rows[0].astype(total.dtype, copy=False)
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


def accumulate_wide(total: Array, weights: Sequence[Coefficient], rows: Vector) -> None:
    """Add each row, times its weight, to the float64 `total`. Each product is a float32."""
    for weight, row in zip(weights, rows):
        for start in range(0, len(total), _BLOCK):
            block = row[start : start + _BLOCK]
            if block[0] or block.any():
                total[start : start + _BLOCK] += ELEMENT(weight.real) * block


def combine(
    terms: Iterable[tuple[Coefficient, Vector]], length: int, bits: int = USUAL_BITS
) -> Vector:
    """Return the weighted sum of `terms`, which are weights with vectors of the even `length`."""
    total, listed = np.zeros(padded(length), element_of(bits)), list(terms)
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
