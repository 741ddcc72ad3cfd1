"""One layer of the code: a parent, its nodes, and each node's coefficient for each shard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from device_agents.sums.decoder import Decoder
from hgc_fl.coding.allocation import LAYER_AMPLIFICATION, Group, replica_groups
from hgc_fl.coding.coefficients import Matrix, coefficient_matrix

FAMILIES = ("roots", "repetition")


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer of the code: each node's coefficient for each shard, and how many may be late.

    `matrix[j, c]` is node j's coefficient for `shards[c]`. Any `stragglers` nodes may be late. With
    a positive `quorum` the layer is inexact: it adds up the first `quorum` replies.
    """

    shards: tuple[int, ...]
    matrix: Matrix
    groups: tuple[Group, ...]
    stragglers: int
    quorum: int = 0

    @classmethod
    def build(
        cls,
        shards: Sequence[int],
        loads: Sequence[int],
        family: str = "roots",
        limit: float = LAYER_AMPLIFICATION,
    ) -> Self:
        """Build the layer whose `loads` add up to s + 1 replicas of `shards`, for s stragglers."""
        if family not in FAMILIES:
            raise ValueError(f"the code is {family!r}; use one of {', '.join(FAMILIES)}")
        count, loads = len(shards), [int(load) for load in loads]
        if not count and not any(loads):
            return cls.of_groups(shards, len(loads), [])
        if not 0 <= min(loads) <= max(loads) <= count or not sum(loads) or sum(loads) % count:
            raise ValueError(
                f"the loads {loads} must each be from 0 to {count}, "
                f"and add up to a positive multiple of {count}, the number of shards"
            )
        return cls.of_groups(shards, len(loads), replica_groups(count, loads, family, limit=limit))

    @classmethod
    def of_groups(cls, shards: Sequence[int], nodes: int, groups: Sequence[Group]) -> Self:
        """Build a layer of `nodes` nodes from its replica groups. A node in no group is idle."""
        matrix = np.zeros((nodes, len(shards)))
        for group in groups:
            matrix[list(group.nodes)] = coefficient_matrix(group.loads, group.replicas)
        replicas = sum(group.replicas for group in groups)
        return cls(tuple(shards), matrix, tuple(groups), max(replicas - 1, 0))

    def dropping(self, stragglers: int) -> Self:
        """Return this uncoded layer as one that leaves its slowest nodes out of the sum."""
        active = int(np.count_nonzero(self.loads))
        dropped = max(0, min(stragglers, active - 1))
        return replace(self, stragglers=dropped, quorum=active - dropped)

    @cached_property
    def loads(self) -> tuple[int, ...]:
        """How many shards each node computes."""
        return tuple(np.count_nonzero(self.matrix, axis=1).tolist())

    @property
    def amplification(self) -> float:
        """The factor by which decoding can magnify the rounding of the replies."""
        return max((group.amplification for group in self.groups), default=1.0)

    @cached_property
    def decoder(self) -> Decoder:
        """Finds the weights with which a set of replies adds up to the layer's sum."""
        return Decoder(self.matrix, [group.nodes for group in self.groups], self.quorum)

    def coefficients(self, node: int) -> dict[int, float]:
        """Return the coefficient of each shard that `node` holds."""
        row = self.matrix[node]
        return {self.shards[column]: float(row[column]) for column in np.flatnonzero(row)}
