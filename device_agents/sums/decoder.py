"""Decodes one layer of the gradient code: finds the weights that turn replies into the total."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.protocol.messages import Coefficient

_MAX_SOLUTION_ERROR = 1e-9
MAX_AMPLIFICATION = 1e3
"""Weights that magnify float32 rounding by more than this are no solution."""


class Decoder:
    """Finds weights with which the replies in hand add up to every shard exactly once.

    Parameters
    ----------
    matrix
        Each node's coefficient for each shard of the layer (nodes x shards).
    groups
        Disjoint sets of nodes that each hold every shard. Weights never span two groups, which is
        what lets the replicas of a repetition code differ.
    quorum
        If positive, the layer is inexact: any `quorum` replies are added up as they are.
    """

    def __init__(self, matrix: Array, groups: Sequence[Sequence[int]], quorum: int = 0) -> None:
        self._matrix = matrix if matrix.imag.any() else matrix.real
        self._groups = [frozenset(group) for group in groups]
        self._quorum = quorum
        self._shard_masks = [sum(1 << int(k) for k in np.flatnonzero(row)) for row in matrix]
        self._all_shards = (1 << matrix.shape[1]) - 1
        self._solve = lru_cache(maxsize=256)(self._solve_group)

    def __reduce__(self) -> tuple[type[Decoder], tuple[object, ...]]:
        return Decoder, (self._matrix, self._groups, self._quorum)

    def weights(self, nodes: Collection[int]) -> dict[int, Coefficient] | None:
        """Return the weight of each reply that is needed, or None if `nodes` are too few."""
        if self._quorum:
            useful = [node for node in nodes if self._shard_masks[node]]
            return dict.fromkeys(useful, 1.0) if len(useful) >= self._quorum else None
        for group in self._groups:
            present = group.intersection(nodes)
            covered = 0
            for node in present:
                covered |= self._shard_masks[node]
            if present and covered == self._all_shards:
                weights = self._solve(present)
                if weights is not None:
                    return weights
        return None

    def _solve_group(self, present: frozenset[int]) -> dict[int, Coefficient] | None:
        """Return weights for the `present` nodes of one group that count each shard exactly once.

        Return None if there are none, or if they would magnify floating-point errors too much.
        """
        nodes = sorted(present)
        rows = self._matrix[nodes]
        if np.all(rows.sum(axis=0) == 1):
            return dict.fromkeys(nodes, 1.0)
        weights = np.linalg.lstsq(rows.T, np.ones(rows.shape[1]), rcond=1e-10)[0]
        if np.abs(weights @ rows - 1).max() > _MAX_SOLUTION_ERROR:
            return None
        if (np.abs(weights) @ np.abs(rows)).max() > MAX_AMPLIFICATION:
            return None
        return dict(zip(nodes, weights.tolist()))
