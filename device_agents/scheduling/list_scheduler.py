"""The one rule of dealing, for the agents, the planners and the runtime model alike."""

from __future__ import annotations

from typing import Sequence, Union

import numpy as np

from device_agents.protocol.arrays import Array

Nodes = Union[Sequence[int], Array]

STAYS = 1.02
"""A shard stays where it is warm, unless another node would finish it this much sooner."""


class ListScheduler:
    """Gives each shard to the node that would finish it first. Deal the largest first.

    Node n is `free[n]` from now, and needs `pace[n]` for a typical shard. The units are any.
    """

    def __init__(self, free: Sequence[float], pace: Sequence[float]) -> None:
        self.free, self._pace = np.array(free, float), np.array(pace, float)

    def end(self, node: int, load: float) -> float:
        return float(self.free[node] + self._pace[node] * load)

    def first(self, load: float, among: Nodes) -> int:
        ends = self.free + self._pace * load
        return int(among[int(ends[among].argmin())])

    def give(self, load: float, among: Nodes, warm: int | None = None) -> int:
        """Return the one of `among` that takes a shard worth `load` typical ones."""
        node = self.first(load, among)
        if warm is not None and self.end(warm, load) <= STAYS * self.end(node, load):
            node = warm
        self.free[node] = self.end(node, load)
        return node
