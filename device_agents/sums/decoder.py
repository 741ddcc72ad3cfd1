"""The arithmetic of one layer of the code: weighted sums, and the weights that undo them.

Vectors travel as float32. Decoding magnifies their rounding, so coded sums are made in float64, and
rounded once. Weights have the type `complex` of the wire, but plans hold only real ones.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from device_agents.protocol.arrays import Array

if TYPE_CHECKING:  # Raspberry Pi OS Bullseye's NumPy has no numpy.typing.
    from numpy.typing import NDArray

    Vector = NDArray[np.float32]
else:
    Vector = np.ndarray

_BLOCK = 1 << 14
"""Elements scaled at a time. The scratch space stays in cache, and is never model-sized."""

_SOLVED = 1e-9
MAX_AMPLIFICATION = 1e3
"""Weights that magnify float32 rounding by more than this are no solution."""


def padded(length: int) -> int:
    """Return the length on the wire of a vector of `length` elements."""
    return length + length % 2


def accumulate(total: Array, weights: Sequence[complex], rows: Vector) -> None:
    """Add each row, times its weight, to `total` in place, in the precision of `total`.

    All have the same even length. A server of revision 0 sends complex weights, for which two
    neighbouring elements are one number.
    """
    if list(weights) == [1]:
        total += rows[0]
        return
    source: Array = rows
    if any(weight.imag for weight in weights):
        total, source = total.view(f"c{2 * total.itemsize}"), rows.view(np.complex64)
        factors = np.array(weights, total.dtype)
    else:
        factors = np.array([weight.real for weight in weights], total.dtype)
    for start in range(0, len(total), _BLOCK):
        block = source[:, start : start + _BLOCK].astype(total.dtype, copy=False)
        if len(rows) > 1:
            total[start : start + _BLOCK] += factors @ block
        elif block[0, 0] or block.any():  # Zeros that are never written take no memory.
            total[start : start + _BLOCK] += factors[0] * block[0]


def combine(terms: Iterable[tuple[complex, Vector]], length: int) -> Vector:
    """Return the weighted sum of vectors of the even `length`."""
    total, listed = np.zeros(length, np.float32), list(terms)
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


class Decoder:
    """Finds weights with which the replies in hand add up to every shard exactly once.

    Parameters
    ----------
    matrix
        Each node's coefficient for each shard of the layer (nodes x shards).
    groups
        Disjoint sets of nodes that each hold every shard. Weights never span two groups, which is
        what lets the copies of a repetition code differ.
    quorum
        If positive, the layer is inexact: any `quorum` replies are added up as they are.
    """

    def __init__(self, matrix: Array, groups: Sequence[Sequence[int]], quorum: int = 0) -> None:
        self._matrix = matrix if matrix.imag.any() else matrix.real
        self._groups = [frozenset(group) for group in groups]
        self._quorum = quorum
        self._held = [sum(1 << int(k) for k in np.flatnonzero(row)) for row in matrix]
        self._everything = (1 << matrix.shape[1]) - 1
        self._solve = lru_cache(maxsize=256)(self._solve_group)

    def __reduce__(self) -> tuple[type[Decoder], tuple[object, ...]]:
        return Decoder, (self._matrix, self._groups, self._quorum)

    def weights(self, nodes: Collection[int]) -> dict[int, complex] | None:
        """Return the weight of each reply that is needed, or None if `nodes` are too few."""
        if self._quorum:
            useful = [node for node in nodes if self._held[node]]
            return dict.fromkeys(useful, 1 + 0j) if len(useful) >= self._quorum else None
        for group in self._groups:
            present = group.intersection(nodes)
            covered = 0
            for node in present:
                covered |= self._held[node]
            if present and covered == self._everything:
                weights = self._solve(present)
                if weights is not None:
                    return weights
        return None

    def _solve_group(self, present: frozenset[int]) -> dict[int, complex] | None:
        nodes = sorted(present)
        rows = self._matrix[nodes]
        if np.all(rows.sum(axis=0) == 1):
            return dict.fromkeys(nodes, 1 + 0j)
        weights = np.linalg.lstsq(rows.T, np.ones(rows.shape[1]), rcond=1e-10)[0]
        if np.abs(weights @ rows - 1).max() > _SOLVED:
            return None
        if (np.abs(weights) @ np.abs(rows)).max() > MAX_AMPLIFICATION:
            return None
        return {node: complex(weight) for node, weight in zip(nodes, weights)}
