"""The coefficients of a plan, as the parent of one layer needs them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np

from device_agents.protocol.first_release import coefficient_of
from device_agents.protocol.messages import Assign, Coefficient, Member, Term
from device_agents.protocol.names import device_name
from device_agents.sums.decoder import Decoder


def coefficients(terms: Iterable[Term]) -> dict[int, Coefficient]:
    """Return the coefficient of each shard in `terms`."""
    return {term.shard: coefficient_of(term) for term in terms}


def held_by(member: Member) -> set[int]:
    """Return the shards that a child holds: those that it computes, and its standby replicas."""
    return {*(term.shard for term in member.terms), *member.standby}


class Code:
    """One parent's gradient code: what its children send, and how it decodes its sum from that.

    `assign` is the parent's own share of the plan, and `places` are its children's, by name.
    """

    def __init__(self, assign: Assign, places: Mapping[str, Assign]) -> None:
        self.seed = assign.job.seed
        self.exact = not assign.quorum
        self.target = coefficients(assign.terms)
        """The coefficient of each shard in the sum that this parent must produce."""
        self.rows = {m.name: coefficients(m.terms) for m in assign.members if m.terms}
        """The same in the reply of each child that computes."""
        self.stands_by = assign.stands_by
        self.uses_backups, self._costs = assign.uses_backups, assign.costs
        self.work_stealing, self.pinned = assign.work_stealing, assign.pinned
        self.server_capabilities = assign.server_capabilities
        self.children, self._places = [member.name for member in assign.members], places
        self.has_sites = any(place.members for place in places.values())
        self.warned_of_drift = False
        self.holders: dict[int, list[str]] = {}
        """The children that hold each shard."""
        for member in assign.members:
            for shard in (*self.rows.get(member.name, ()), *member.standby):
                self.holders.setdefault(shard, []).append(member.name)
        self._names = list(self.rows)
        self._nodes = {name: node for node, name in enumerate(self._names)}
        columns = {shard: column for column, shard in enumerate(self.target)}
        matrix = np.zeros((len(self.rows), len(columns)), np.complex128)
        groups: dict[int, list[int]] = {}
        for member in assign.members:
            for shard, value in self.rows.get(member.name, {}).items():
                matrix[self._nodes[member.name], columns[shard]] = value / self.target[shard]
            if member.terms:
                groups.setdefault(member.group, []).append(self._nodes[member.name])
        self._decoder = Decoder(matrix.round(14), list(groups.values()), assign.quorum)

    @cached_property
    def holding_workers(self) -> dict[int, list[str]]:
        """The workers that hold each shard. At the server they are named with their sites."""
        found: dict[int, list[str]] = {}
        for child, place in self._places.items():
            for member in place.members or [Member("", 0, place.terms, place.standby)]:
                for shard in held_by(member):
                    found.setdefault(shard, []).append(device_name(child, member.name))
        return found

    @cached_property
    def planned_workers(self) -> dict[int, str]:
        """A worker that computes each shard by the plan. At the server it has its site's name."""
        return {
            term.shard: device_name(child, member.name)
            for child, place in self._places.items()
            for member in place.members or [Member("", 0, place.terms)]
            for term in member.terms
        }

    def load(self, shards: Collection[int]) -> float:
        """Return how much work `shards` are together, as a number of typical shards."""
        return sum(self._costs[shard] for shard in shards) if self._costs else len(shards)

    def weights(self, names: Collection[str]) -> dict[str, Coefficient] | None:
        """Return each needed child's weight in decoding the sum from the replies of `names`.

        Return None if those children are too few.
        """
        found = self._decoder.weights([self._nodes[name] for name in names])
        return {self._names[node]: weight for node, weight in found.items()} if found else None
