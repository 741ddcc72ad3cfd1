"""Stochastic quantization to 8 or 16 bits, with one scale for each group of numbers.

A *group* is 256 neighbouring numbers. It travels as one float32, its *scale*, and 256 integers,
each of which stands for that many times the scale. The scale maps the largest magnitude to the
largest integer. A number between two integers becomes either at random, with such odds that its
mean is the number itself, so the quantization is unbiased.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from device_agents.protocol.arrays import Array

GROUP = 256
"""How many numbers share one scale."""
GROUP_TYPES: dict[int, Any] = {
    bits: np.dtype([("scale", "<f4"), ("integers", f"<i{bits // 8}", (GROUP,))]) for bits in (8, 16)
}
"""The NumPy record type of one group, for each number of bits that is quantized."""

MAX_VALUES_PER_CALL = 1 << 16
"""The most numbers that `quantize_into` takes. So many stay in the processor's cache."""

_MIN_SCALE = np.finfo(np.float32).tiny


def largest_integer(bits: int) -> int:
    return (1 << (bits - 1)) - 1


@lru_cache(maxsize=1)
def _dither() -> Array:
    """Return a table of uniform noise: evenly spaced values from -1/2 to 1/2, shuffled, twice.

    Read from a random offset, each value is as likely as any other. Drawing fresh random numbers
    would take as long as all the rest of the quantization.
    """
    shuffled = np.random.default_rng(0).permutation(MAX_VALUES_PER_CALL)
    return np.tile((shuffled + 0.5) / MAX_VALUES_PER_CALL - 0.5, 2).astype(np.float32)


def quantize_into(groups: Array, values: Array, rng: np.random.Generator) -> None:
    """Quantize the float32 `values` into `groups`. The last axis of `values` is one group long.

    A zero stays zero, and a group of zeros is all zero bytes. A group with a value that is not
    finite gets a scale that is not finite.
    """
    top = np.float32(largest_integer(8 * groups["integers"].itemsize))
    start = int(rng.integers(MAX_VALUES_PER_CALL))
    with np.errstate(all="ignore"):
        scaled = np.abs(values)
        # Magnitudes have the order of their bits, and integers are compared faster.
        peaks = scaled.view(np.int32).max(axis=-1).view(np.float32)
        scales = np.maximum(peaks / top, _MIN_SCALE)
        np.multiply(values, (1 / scales)[..., None], out=scaled)
        scaled += _dither()[start : start + values.size].reshape(values.shape)
        np.rint(scaled, out=scaled)
        if not scaled.max() <= top:  # float32 can put a peak just over it.
            np.minimum(scaled, top, out=scaled)
        groups["integers"] = scaled
        groups["scale"] = np.where(peaks == 0, 0, scales)


def values_of(groups: Array) -> Array:
    """Dequantize `groups` to float32. Each value is one product, so all processors agree on it."""
    values: Array = groups["integers"].astype(np.float32)
    values *= groups["scale"][..., None]
    return values
