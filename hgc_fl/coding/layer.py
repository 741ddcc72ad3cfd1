"""One layer of the code: a parent, its nodes, and each node's coefficient for each shard.

Nodes take their shards in turn from a list that wraps around, so every shard has the same number
of holders. Node j stands at the point x_j of the unit circle in the middle of its stretch, which
spreads a shard's holders evenly round the circle. Its coefficient for a shard is its Lagrange basis
polynomial over that shard's holders, taken at 0:

    1 / product of (1 - x_j / x_l) over the other holders l

Weighting each reply with Q(x_j), for a polynomial Q with Q(0) = 1 that vanishes at the stragglers,
then gives every shard the weight Q(0) = 1. These are the roots-of-unity coefficients with each row
rescaled, so that an uncoded layer has the coefficient 1 everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from device_agents.sums.decoder import Decoder
from hgc_fl.coding.allocation import Group, replica_groups

FAMILIES = ("roots", "repetition")


@dataclass(frozen=True, eq=False)
class Layer:
    """`matrix[j, c]` is node j's coefficient for `shards[c]`. Any `stragglers` nodes may be late.

    With a positive `quorum` the layer is inexact: it adds up the first `quorum` replies.
    """

    shards: tuple[int, ...]
    matrix: NDArray[np.complex128]
    groups: tuple[Group, ...]
    stragglers: int
    quorum: int = 0

    @classmethod
    def build(cls, shards: Sequence[int], loads: Sequence[int], family: str = "roots") -> Self:
        """Build the layer whose `loads` add up to s + 1 copies of `shards`, for s stragglers."""
        if family not in FAMILIES:
            raise ValueError(f"the code is {family!r}; use one of {', '.join(FAMILIES)}")
        count, loads = len(shards), [int(load) for load in loads]
        if not count and not any(loads):
            return cls.of_groups(shards, len(loads), [])
        if not 0 <= min(loads) <= max(loads) <= count or not sum(loads) or sum(loads) % count:
            raise ValueError(f"the loads {loads} are not whole copies of {count} shards")
        return cls.of_groups(shards, len(loads), replica_groups(count, loads, family))

    @classmethod
    def of_groups(cls, shards: Sequence[int], nodes: int, groups: Sequence[Group]) -> Self:
        matrix = np.zeros((nodes, len(shards)), np.complex128)
        for group in groups:
            _write_coefficients(matrix, group)
        copies = sum(group.copies for group in groups)
        return cls(tuple(shards), matrix, tuple(groups), max(copies - 1, 0))

    def dropping(self, stragglers: int) -> Self:
        """Return this uncoded layer as one that leaves its slowest nodes out of the sum."""
        active = int(np.count_nonzero(self.loads))
        dropped = max(0, min(stragglers, active - 1))
        return replace(self, stragglers=dropped, quorum=active - dropped)

    @cached_property
    def loads(self) -> tuple[int, ...]:
        return tuple(np.count_nonzero(self.matrix, axis=1).tolist())

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.matrix, [group.nodes for group in self.groups], self.quorum)

    def coefficients(self, node: int) -> dict[int, complex]:
        """Return the coefficient of each shard that `node` holds."""
        row = self.matrix[node]
        return {self.shards[column]: complex(row[column]) for column in np.flatnonzero(row)}


def _write_coefficients(matrix: NDArray[np.complex128], group: Group) -> None:
    count, loads = matrix.shape[1], np.array(group.loads)
    points = np.exp(2j * np.pi * (np.cumsum(loads) - loads / 2) / loads.sum())
    holders = np.repeat(np.arange(len(loads)), loads).reshape(group.copies, count)
    for copy, row in enumerate(holders):
        others = points[np.delete(holders, copy, axis=0)]
        coefficients = 1 / np.prod(1 - points[row] / others, axis=0)
        matrix[np.array(group.nodes)[row], np.arange(count)] = coefficients
