"""How many shards each node of a layer holds, and which replica group it belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hgc_fl.coding.coefficients import amplification

Counts = NDArray[np.int64]

CODE_AMPLIFICATION = 2500.0
"""The most that both layers together may magnify float32's rounding of 6e-8. The roundings of the
replies are independent, so an element then stays within 1e-4 of the sum of its terms' sizes."""

LAYER_AMPLIFICATION = CODE_AMPLIFICATION**0.5
"""What one layer may take of that, whatever the other is like."""

_ONE_GROUP_NODES = 16
_GROUP_REPLICAS = 6
"""Each replica about triples the amplification, so a layer of more nodes than the first of these
starts out split into groups of that many replicas."""


class NoRoom(ValueError):
    """The nodes cannot hold that many replicas."""


@dataclass(frozen=True)
class Group:
    """Nodes that together hold every shard of their layer `replicas` times."""

    nodes: tuple[int, ...]
    loads: tuple[int, ...]
    replicas: int

    @property
    def amplification(self) -> float:
        """The factor by which decoding this group can magnify floating-point rounding errors."""
        return amplification(self.loads, self.replicas)


def fill_order(costs: NDArray[np.float64], caps: ArrayLike) -> Counts:
    """Return the node that takes each next shard, when each goes where it costs least.

    `costs[j, d]` is node j's cost with d + 1 shards, and rises with d. Ties go to the node with
    fewer shards. This is water-filling: `take` reads off the loads for any total.
    """
    by_depth = costs.T
    depths, nodes = np.nonzero(np.arange(len(by_depth))[:, None] < np.asarray(caps))
    return nodes[np.argsort(by_depth[depths, nodes], kind="stable")]


def take(order: Counts, total: int, nodes: int) -> Counts:
    """Return each node's load once the first `total` shards are placed as in `fill_order`."""
    if total > len(order):
        raise NoRoom(f"the nodes have room for only {len(order)} of {total} shard replicas")
    return np.bincount(order[:total], minlength=nodes)


def apportion(total: int, weights: Sequence[int], caps: Sequence[int]) -> Counts:
    """Split `total` into whole numbers in proportion to the positive `weights`, within `caps`.

    The largest ratio of a part to its weight is as small as it can be.
    """
    costs = np.arange(1, max(caps) + 1) / np.asarray(weights, float)[:, None]
    return take(fill_order(costs, caps), total, len(weights))


def replica_groups(
    shards: int,
    loads: Sequence[int],
    family: str,
    caps: Sequence[int] | None = None,
    limit: float = LAYER_AMPLIFICATION,
) -> list[Group]:
    """Arrange nodes, whose `loads` add up to s + 1 replicas of the shards, in groups.

    The groups' replicas add up to s + 1, so s stragglers always leave one group that can decode. A
    repetition code has groups of one replica, and any other as few groups as keep its amplification
    within `limit`. Where there are several groups, loads shift inside each until it holds whole
    replicas; they stay within `caps`.
    """
    replicas = sum(loads) // shards
    active = [node for node, load in enumerate(loads) if load]
    if family == "repetition":
        count = replicas
    else:
        count = 1 if len(active) <= _ONE_GROUP_NODES else -(-replicas // _GROUP_REPLICAS)
    while True:
        groups = _split(shards, loads, active, count, caps)
        if count == replicas or all(group.amplification <= limit for group in groups):
            return groups
        count += 1


def _split(
    shards: int, loads: Sequence[int], active: list[int], count: int, caps: Sequence[int] | None
) -> list[Group]:
    """Divide the `active` nodes into `count` groups, each of which holds whole replicas.

    The nodes with the largest loads go first, each to the group that lacks the most.
    """
    replicas = sum(loads) // shards
    if count == 1:
        return [Group(tuple(active), tuple(loads[node] for node in active), replicas)]

    wanted = [(replicas + index) // count for index in range(count)]
    lacking = [shards * share for share in wanted]
    members: list[list[int]] = [[] for _ in wanted]
    for node in sorted(active, key=lambda node: -loads[node]):
        neediest = max(range(count), key=lambda g: (len(members[g]) < wanted[g], lacking[g]))
        members[neediest].append(node)
        lacking[neediest] -= loads[node]

    groups = []
    for nodes, share in zip(map(sorted, members), wanted, strict=True):
        room = [min(shards, caps[node]) if caps else shards for node in nodes]
        shifted = apportion(shards * share, [loads[node] for node in nodes], room)
        kept = [(node, int(load)) for node, load in zip(nodes, shifted, strict=True) if load]
        groups.append(Group(tuple(n for n, _ in kept), tuple(load for _, load in kept), share))
    return groups
