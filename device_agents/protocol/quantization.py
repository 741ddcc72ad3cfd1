"""Rounds numbers to integers of 8 or 16 bits, at random and without bias.

A *group* is 256 neighbouring numbers. It travels as one float32, its *scale*, and 256 integers,
which stand for that many times the scale. The scale gives the largest number the largest integer.
A number between two integers becomes either, with such odds that its mean is the number itself.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array

GROUP = 256
GROUP_TYPES: dict[int, Any] = {
    bits: np.dtype([("scale", "<f4"), ("integers", f"<i{bits // 8}", (GROUP,))]) for bits in (8, 16)
}

AT_ONCE = 1 << 16
"""The most numbers that are rounded in one call. So many stay in the processor's cache."""

_LEAST_SCALE = np.finfo(np.float32).tiny


def largest_integer(bits: int) -> int:
    return (1 << (bits - 1)) - 1


@lru_cache(maxsize=1)
def _noise() -> Array:
    """Return evenly spaced values between -1/2 and 1/2, shuffled, twice over.

    Read from a random place, each is as likely as any other. Fresh random numbers would take as
    long as all the rest of the rounding.
    """
    shuffled = np.random.default_rng(0).permutation(AT_ONCE)
    return np.tile((shuffled + 0.5) / AT_ONCE - 0.5, 2).astype(np.float32)


def quantize_into(groups: Array, values: Array, rng: np.random.Generator) -> None:
    """Fill `groups` from float32 `values`, which have one more axis, of a group's length.

    A zero stays zero, and a group of zeros is all zero bytes. A group with a value that is not
    finite gets such a scale.
    """
    top = np.float32(largest_integer(8 * groups["integers"].itemsize))
    start = int(rng.integers(AT_ONCE))
    with np.errstate(all="ignore"):
        scaled = np.abs(values)
        # Magnitudes have the order of their bits, and integers are compared faster.
        peaks = scaled.view(np.int32).max(axis=-1).view(np.float32)
        scales = np.maximum(peaks / top, _LEAST_SCALE)
        np.multiply(values, (1 / scales)[..., None], out=scaled)
        scaled += _noise()[start : start + values.size].reshape(values.shape)
        np.rint(scaled, out=scaled)
        if not scaled.max() <= top:  # float32 can put a peak just over it.
            np.minimum(scaled, top, out=scaled)
        groups["integers"] = scaled
        groups["scale"] = np.where(peaks == 0, 0, scales)


def values_of(groups: Array) -> Array:
    """Return what `groups` stand for. It is one product each, so all processors agree on it."""
    values: Array = groups["integers"].astype(np.float32)
    values *= groups["scale"][..., None]
    return values
