"""Greedy list scheduling: the one rule by which planners and schedulers give a shard to a node."""

from __future__ import annotations

from typing import Sequence, Union

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.scheduling.tuning import LOCALITY_TOLERANCE

Nodes = Union[Sequence[int], Array]


class ListScheduler:
    """Gives each shard to the node that would finish it first. Offer it the largest shards first.

    A node is a worker or a site, and is known by its index. Node n is free from the time `free[n]`,
    and needs `shard_time[n]` for a typical shard. Both have the same unit, which may be any.
    A *load* is an amount of work, in typical shards.
    """

    def __init__(self, free: Sequence[float], shard_time: Sequence[float]) -> None:
        self.free, self._shard_time = np.array(free, float), np.array(shard_time, float)

    def end(self, node: int, load: float) -> float:
        """Return when `node` would finish `load` typical shards, after the work that it has."""
        return float(self.free[node] + self._shard_time[node] * load)

    def first(self, load: float, among: Nodes) -> int:
        """Return the node of `among` that would first finish `load` more typical shards.

        The node is not given the work.
        """
        ends = self.free + self._shard_time * load
        return int(among[int(ends[among].argmin())])

    def give(self, load: float, among: Nodes, warm: int | None = None) -> int:
        """Give `load` typical shards of work to the node of `among` that would finish it first.

        Return that node's index. The node `warm`, if any, has the shard's data loaded, and is taken
        instead if it ends within a factor `LOCALITY_TOLERANCE` of that.
        """
        node = self.first(load, among)
        if warm is not None and self.end(warm, load) <= LOCALITY_TOLERANCE * self.end(node, load):
            node = warm
        self.free[node] = self.end(node, load)
        return node
